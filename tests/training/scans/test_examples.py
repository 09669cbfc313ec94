"""What the sampler is trained on."""

import jax
import numpy as np
import pytest
from scipy.ndimage import center_of_mass

from jointdiff_jax.evaluation.simulation import sample_head
from jointdiff_jax.physics.masks import missing_neighbours
from jointdiff_jax.pipeline.batches import stacked
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.training.config import fast_config
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.scans.examples import example_of
from jointdiff_jax.training.scans.files import find_slices, strip_of
from jointdiff_jax.training.scans.masks import layout_in, random_mask, with_samples_held_out
from jointdiff_jax.training.scans.simulation import Kind, _with_shifted_fat, simulate
from jointdiff_jax.training.scans.sources import _LARGE_KINDS, Scans
from jointdiff_jax.training.tasks.sampler import SamplerTask
from tests.io.builders import acquisitions, header_xml, write_h5, write_ismrmrd
from tests.reference import coil_images, random_complex, relative_error, small_scan


@pytest.mark.parametrize("layout", ["columns", "rows", "points", "separate"])
def test_simulated_scans_can_be_solved_and_differ(layout):
    data = fast_config().data
    data.zoom = (2.0, 2.0)
    scans = [
        simulate(sample_head(), Kind((40, 40), 4, layout), data, np.random.default_rng(n)) for n in range(6)
    ]
    for scan in scans:
        assert np.isfinite(scan.kspace).all() and 0.05 < scan.mask.mean() <= 1 / 1.2
        assert (missing_neighbours(scan.mask) == 0) == (scan.calibration is None)
    assert len({scan.kspace.tobytes() for scan in scans}) == 6


@pytest.mark.parametrize("axis", [0, 1])
def test_a_strip_is_a_part_of_the_image_and_keeps_missing_lines_missing(axis):
    kspace = random_complex((2, 21, 18)) * np.expand_dims(np.arange((18, 21)[axis]) % 3 > 0, axis)
    strip = strip_of(kspace, axis, 7, np.random.default_rng(0))
    np.testing.assert_array_equal(strip.any((0, 1 + axis)), kspace.any((0, 1 + axis)))
    whole, part = (images / np.linalg.norm(images) for images in (coil_images(kspace), coil_images(strip)))
    places = (whole.take(first + np.arange(7), 1 + axis) for first in range(whole.shape[1 + axis] - 6))
    assert min(relative_error(part, place / np.linalg.norm(place)) for place in places) < 1e-5


@pytest.mark.parametrize("pattern", ["cartesian3_acl10", "swapped3_acl10", "gaussian3"])
def test_held_out_samples_are_whole_lines_or_points_outside_the_centre(pattern):
    mask = make_mask(pattern, (63, 60))
    kept = with_samples_held_out(mask, layout_in(mask), np.random.default_rng(0))
    assert layout_in(kept) == layout_in(mask) and not (kept & ~mask).any()
    assert 0.75 < kept.sum() / mask.sum() < 0.9 and (kept == mask)[29:34, 28:33].all()


def test_a_named_pattern_turns_with_the_layout():
    masks = [
        random_mask("cartesian3", (40, 50), name, np.random.default_rng(0)) for name in ("columns", "rows")
    ]
    assert [(layout_in(mask), mask.shape) for mask in masks] == [("columns", (40, 50)), ("rows", (40, 50))]


def test_a_batch_of_mixed_files_is_of_one_kind_with_lines_along_each_scans_phase_axis(tmp_path):
    full = small_scan()
    write_h5(tmp_path / "columns.h5", kspace=full[None])
    write_h5(tmp_path / "under.h5", kspace=(full * make_mask("cartesian2_acl20", (63, 60)))[None])
    write_ismrmrd(tmp_path / "rows.h5", header_xml((63, 60, 1)), acquisitions(full.mT, range(60)))
    config = fast_config()
    config.data.update(patterns="cartesian2_acl20", varied_fraction=0.0, validation_fraction=0.0, strip=32)
    config.data.update(patch=8)
    task = SamplerTask(
        Scans(find_slices(find_files(tmp_path), config.data, must_be_full=False)[0], config.data), config
    )
    batches = [task.local_batch(step, range(2)) for step in range(10)]
    found = {
        (
            batch.examples.kspace.shape[-2:],
            batch.examples.window.frames.operator.inner.mask.shape[-2:],
            *batch.is_clean,
        )
        for batch in batches
    }
    assert found == {
        ((32, 60), (1, 60), True, True),
        ((32, 60), (1, 60), False, False),
        ((60, 32), (60, 1), True, True),
    }
    second = jax.tree.map(lambda leaf: leaf[1:], batches[0])
    assert jax.tree.all(jax.tree.map(np.array_equal, task.local_batch(0, [1]), second))


@pytest.mark.parametrize("kind", _LARGE_KINDS, ids=str)
def test_scans_of_each_large_kind_stack_into_a_batch(kind):
    data, rng = fast_config().data, np.random.default_rng(0)
    data.zoom, small = (2.0, 2.0), kind._replace(shape=(40, 40))
    batch = stacked([example_of(simulate(sample_head(), small, data, rng), small, rng) for _ in range(4)])
    assert batch.kspace.shape == (4, kind.coils, 40, 40)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(batch))


def test_fat_moves_by_a_few_pixels_and_water_stays():
    anatomy = np.full((41, 40), 0.02, np.complex64)
    anatomy[18:23, 18:22] = 3
    rng, away = np.random.default_rng(0), np.s_[:10, :10]
    for shifted in (_with_shifted_fat(anatomy, 1.0, rng) for _ in range(5)):
        assert 0 < np.hypot(*np.subtract(center_of_mass(abs(shifted) ** 2), (20, 19.5))) < 2.6
        np.testing.assert_allclose(shifted[away], anatomy[away], atol=5e-3)
