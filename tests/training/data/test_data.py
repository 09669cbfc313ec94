"""From a folder to batches: the catalogue, the cache, the split and the prefetch."""

import threading

import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.training.data.batches import augment, cut_batch, prefetched
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.data.image_cache import ImageCache, build_cache, is_current
from jointdiff_jax.training.data.split import balanced, split_by_subject
from jointdiff_jax.training.overrides import resolve_config
from tests.training.builders import blob, write_images


def data_config(*overrides):
    return resolve_config(overrides=[f"data.{override}" for override in ("patch=8", *overrides)]).data


def cache_of(images, *overrides):
    build_cache(images.parent / "cache", find_files(images), data_config(*overrides), quiet=True)
    return ImageCache(images.parent / "cache")


@pytest.fixture
def images(tmp_path):
    return write_images(tmp_path / "images")


def test_the_cache_gives_back_images_of_mixed_sizes(images):
    cache = cache_of(images)
    for subject, number in np.ndindex(4, 3):
        expected = blob(10 * subject + number, (24 + subject, 20))
        np.testing.assert_allclose(cache[3 * subject + number], expected, atol=1e-3)


def test_unreadable_files_are_listed_and_skipped(images):
    names = ["bad.dcm", "bad.h5", "bad.nii.gz", "bad.npy", "bad.png", "notes.txt"]
    for name in [*names, ".hidden"]:
        (images / name).write_bytes(b"not an image")
    (images / "gone.png").symlink_to(images / "nothing")
    (images / "loop").symlink_to(images)
    catalogue = cache_of(images).catalogue
    assert [entry.split(":")[0] for entry in catalogue.skipped] == sorted([*names, "gone.png"])
    assert len(catalogue.shapes) == 12


def test_a_cache_is_current_until_its_files_or_itself_change(images):
    cache_of(images)
    folder = images.parent / "cache"
    assert is_current(folder, find_files(images), data_config("patch=16"))
    assert not is_current(folder, find_files(images), data_config("central_slices=2"))
    np.save(images / "subject0.npy", blob())
    assert not is_current(folder, find_files(images), data_config())
    cache_of(images)
    (folder / "pixels.float16").write_bytes(b"cut short")
    assert not is_current(folder, find_files(images), data_config())


def test_a_pattern_joins_files_in_subfolders_into_subjects(images):
    write_images(images / "later", subjects=1)
    subjects = cache_of(images, "subject_pattern=subject[0-2]").catalogue.subjects
    assert subjects[::3] == ["subject0", "subject1", "subject2", "subject3.npy", "subject0"]


@pytest.mark.parametrize(
    ("count", "fraction", "held_out"), [(20, 0.1, 2), (3, 0.01, 1), (2, 0.9, 1), (1, 0.5, 0), (5, 0, 0)]
)
def test_no_subject_is_on_both_sides(count, fraction, held_out):
    subjects = [f"s{n % count}" for n in range(3 * count)]
    split = split_by_subject(subjects, subjects, data_config(f"validation_fraction={fraction}"))
    training, validation = ({subjects[n] for n in side} for side in (split.training, split.validation))
    assert (len(training), len(validation)) == (count - held_out, held_out)
    assert sorted([*split.training, *split.validation]) == list(range(3 * count))


def test_named_validation_subjects():
    assert split_by_subject("abca", "1234", data_config("validation_subjects=a, c")).training.tolist() == [1]
    with pytest.raises(InputError, match="names x"):
        split_by_subject("abc", "123", data_config("validation_subjects=a,x"))
    with pytest.raises(InputError, match="nothing to train on"):
        split_by_subject("ab", "12", data_config("validation_subjects=a,b"))


def test_an_example_depends_only_on_seed_step_and_place(images):
    cache = cache_of(images)

    def batch(seed=0, step=5, examples=range(4)):
        pool = np.arange(12)
        return augment(
            cut_batch(cache, pool, data_config(), seed=seed, step=step, examples=examples), data_config(), 2
        )

    np.testing.assert_allclose(batch(examples=[2, 3]).images, batch().images[2:], atol=1e-6)
    everything = np.concatenate([batch().images, batch(seed=1).images, batch(step=6).images])
    assert len(np.unique(everything, axis=0)) == 12


def test_batches_come_only_from_the_pool(images):
    cache, data = cache_of(images), data_config("augment=false", "centre_crop=true", "complex_fraction=0")
    batch = augment(cut_batch(cache, np.array([1]), data, seed=0, step=0, examples=range(5)), data, 1)
    np.testing.assert_array_equal(batch.images[..., 0], [cache[1][8:16, 6:14]] * 5)


def test_prefetch_keeps_the_order_and_works_a_little_ahead():
    made = [threading.Event() for _ in range(20)]
    batches = prefetched(lambda step: made[step].set() or step, range(3, 20), threads=2)
    assert next(batches) == 3
    assert made[5].wait(timeout=60)
    assert not made[15].is_set()
    assert list(batches) == list(range(4, 20))


def test_subjects_with_few_images_are_drawn_more_often():
    subjects, pool = "a" * 16 + "bbbb" + "c" + "d", np.arange(21)
    for balance, counts in ((0, [16, 4, 1]), (0.5, [16, 8, 4]), (1, [16, 16, 16])):
        drawn = [subjects[index] for index in balanced(pool, subjects, balance)]
        assert [drawn.count(name) for name in "abcd"] == [*counts, 0]


def test_gradient_echo_patches_have_jumps_in_phase():
    image = np.where(np.indices((96, 96))[0] // 12 % 2, 0.9, 0.35).astype(np.float32)

    def share_with_jumps(fraction):
        data = data_config("patch=32", "complex_fraction=1", f"gradient_echo_fraction={fraction}")
        patches = augment(
            cut_batch([image], [0], data, seed=0, step=0, examples=range(300)), data, 2
        ).images @ np.array([1, 1j])
        # A phase that holds over a patch lets its pixels add up.
        return np.mean(np.abs(patches.sum((1, 2))) < 0.6 * np.abs(patches).sum((1, 2)))

    assert share_with_jumps(0) < 0.05 < 0.15 < share_with_jumps(1)
