"""Recipes that change while a run goes on, or do not fit what it starts from."""

import dataclasses
import errno
from pathlib import Path

import numpy as np
import pytest

from jointdiff_jax import InputError, load_prior
from jointdiff_jax.fingerprints import any_among, as_text, fingerprint
from jointdiff_jax.identity import weights_digest
from jointdiff_jax.prior.file import BUNDLED, load_as_stored, save_prior
from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.objective import Batch
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.run import checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.provenance import Start, plain_recipe
from jointdiff_jax.training.step import Bend, learning_rate_at
from jointdiff_jax.training.tasks.denoising import DenoisingTask
from tests.evaluation.builders import phantom
from tests.io.builders import rss
from tests.training.builders import flat, random_network, stepper, train, write_images

PAPER = Path(__file__).parents[3] / "configs/paper.py"


def test_the_learning_rate_glides_to_a_new_schedule():
    config = default_config()
    config.steps = 4000
    rates = np.asarray(learning_rate_at(np.arange(999, 4000), config, Bend(1000, 4e-6)))
    assert rates[0] == pytest.approx(4e-6) and rates.max() == pytest.approx(2e-3) and rates[-1] < 2e-6
    assert np.abs(np.diff(rates)).max() < 2.1e-5


def test_a_lengthened_run_records_its_bend_and_a_resumed_one_keeps_it(tmp_path):
    images, run = write_images(tmp_path / "images"), tmp_path / "run"
    for steps, bend in ((6, None), (8, [6, 0.01 / 3]), (8, [6, 0.01 / 3])):
        assert train(images, run, f"steps={steps}") == 0
        assert checkpoints.Checkpoints.peek(run / "checkpoints")["bend"] == pytest.approx(bend)


def test_a_prior_and_a_recipe_for_another_network_are_refused():
    with pytest.raises(InputError, match="recipe for the network ncsnpp"):
        resolve_config(PAPER, init=load_prior())


def test_the_papers_bound_clips_the_gradient_of_half_the_sum():
    network, batch = (
        random_network({"name": "compact", "widths": [4]}),
        Batch(np.ones((4, 8, 8, 2), np.float32), np.ones(4, bool)),
    )

    def first_moment(summed):
        step, state = stepper(network, "optimizer.clip_norm=1e9", f"noise.summed={summed}")
        return flat(step(state, batch)[0].optimizer[1][0].mu)

    np.testing.assert_allclose(first_moment(True), 8 * 8 * 2 / 2 * first_moment(False), rtol=1e-4)
    assert resolve_config(PAPER).noise.summed


def test_a_run_from_before_a_field_goes_on_without_it():
    recipe = plain_recipe(resolve_config(PAPER))
    del recipe["noise"]["summed"]
    assert not resolve_config(PAPER, resumed=recipe).noise.summed


def test_a_run_from_an_earlier_bundled_prior_goes_on_without_it(tmp_path):
    run, digest = RunFolder(tmp_path), "4830e7af89002cd1d958c4201e1557df3b6fdd0b58e30836902d43b765865cda"
    assert Start.named("bundled", DenoisingTask, run).digest == weights_digest(load_as_stored(BUNDLED))
    checkpoints.Checkpoints(run.checkpoints).save(3, {"a": np.ones(2)}, {"init": digest})
    last = load_prior().described(card={"fine_tuned_from": {"name": "0.2"}})
    save_prior(dataclasses.replace(last, guide=last.guide | {"base": 0 * last.guide["base"]}), run.result)
    for name in ("bundled", "bundled-0.2"):
        start = Start.named(name, DenoisingTask, run)
        assert (start.digest, start.card, start.guide["base"].any()) == (digest, {"name": "0.2"}, False)


def test_a_missing_permission_is_not_called_damage(tmp_path, monkeypatch):
    saved = checkpoints.Checkpoints(tmp_path)
    saved.save(3, {"a": np.ones(2)}, {})

    def refuse(*arguments, **_):  # the tests may run as root, whom no mode keeps out
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(saved._manager, "restore", lambda *_, **__: int("TensorStore's own words"))
    with pytest.raises(InputError, match="damaged"):
        saved.read_record()
    monkeypatch.setattr(Path, "open", refuse)
    with pytest.raises(PermissionError):
        saved.read_record()


def test_an_image_is_recognised_in_any_scale_and_pose_but_no_other():
    seen, other = rss(phantom(2))
    known = as_text([fingerprint((seen / seen.max()).astype(np.float16))])
    assert any_among([other, 1e-6 * seen], known) and any_among([seen[::-1]], known)
    assert not any_among([other], known) and not any_among([seen], "not base 64")
