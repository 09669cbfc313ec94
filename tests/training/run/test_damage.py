"""A run neither loses what it has, nor passes on what is spoilt."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np
import pytest

from jointdiff_jax import load_prior, save_prior
from jointdiff_jax.errors import InputError
from jointdiff_jax.prior.critic import default_critic
from jointdiff_jax.training.run.checkpoints import Checkpoints
from tests.training.builders import STEPS, blob, finish, start_process, train, train_words

SKIP_PICTURES = (
    "from jointdiff_jax.training.run.loop import Trainer; Trainer._write_results = lambda *_, **__: 0\n"
)


@pytest.mark.parametrize("part", ["weights", "record"])
def test_a_flipped_bit_in_a_checkpoint_is_named(tmp_path, part):
    arrays, saved = (
        {"a": np.random.default_rng(0).integers(256, size=9999, dtype="u1")},
        Checkpoints(tmp_path),
    )
    saved.save(3, arrays, {"rate": 1234})
    np.testing.assert_equal(saved.read_arrays(arrays), arrays)
    pattern = arrays["a"][5000:5016].tobytes() if part == "weights" else b"1234"
    for path in filter(Path.is_file, tmp_path.rglob("d/*" if part == "weights" else "record/metadata")):
        path.write_bytes(path.read_bytes().replace(pattern, pattern[:-1] + bytes([pattern[-1] ^ 1])))
    with pytest.raises(InputError, match=f"damaged .the checksum of its {part}"):
        Checkpoints(tmp_path).read_arrays(arrays)


def test_a_finished_run_keeps_its_findings_when_it_is_started_again(images, copy):
    prior = load_prior(copy / "prior.npz")
    critic = {**default_critic(), "coverage": np.float32(7)}
    save_prior(
        dataclasses.replace(prior.described(card=prior.card | {"held_out_psnr": 5}), critic=critic),
        copy / "prior.npz",
    )
    assert train(images, copy, "card.name=new") == 0
    prior = load_prior(copy / "prior.npz")
    assert (prior.critic["coverage"], prior.card["held_out_psnr"], prior.card["name"]) == (7, 5, "new")


def test_images_of_the_same_size_and_time_are_not_taken_from_the_cache(images, copy, tmp_path, capsys):
    path = shutil.copytree(images, tmp_path / "images") / "subject0.npy"
    assert train(path.parent, copy) == 0
    np.save(path, [blob(99)] * 3)
    shutil.copystat(images / path.name, path)
    assert train(path.parent, copy) == 1 and "other images" in capsys.readouterr().err


def test_a_loss_that_explodes_but_stays_finite_ends_the_run(images, tmp_path, capsys):
    assert train(images, tmp_path, "optimizer.learning_rate=2") == 1
    assert "the loss has grown" in capsys.readouterr().err and not (tmp_path / "prior.npz").exists()


def test_a_full_disk_gives_a_message_and_keeps_the_checkpoint(images, copy):
    prelude = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))"
    prelude += "; import jointdiff_jax.cli.main as m; sys.exit(m.main())"
    status, output = finish(
        start_process(train_words(images, copy, "steps=7"), prelude=SKIP_PICTURES + prelude)
    )
    assert status == 1 and "Free some space" in output and "Traceback" not in output
    assert train(images, copy) == 0 and load_prior(copy / "prior.npz").card["steps_done"] == STEPS


def test_no_file_of_a_run_holds_its_path(unbroken):
    files = [path for path in unbroken.rglob("*") if path.is_file()]
    assert files and not [path for path in files if unbroken.name.encode() in path.read_bytes()]
