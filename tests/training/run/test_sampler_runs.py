"""`jointdiff train --model fast`, and what every run does at its end."""

import dataclasses
import signal

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

from jointdiff_jax import load_prior
from jointdiff_jax.cli.main import main
from jointdiff_jax.prior.critic import default_critic
from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.parallel import Placement
from jointdiff_jax.training.run.assessment import announce
from jointdiff_jax.training.scans import sources
from jointdiff_jax.training.scans.files import find_slices
from jointdiff_jax.training.scans.simulation import Kind
from jointdiff_jax.training.step import Step, initial_state
from jointdiff_jax.training.tasks.sampler import SamplerTask, first_guide
from tests.io.builders import write_h5
from tests.reference import regular_lines, relative_error, small_scan
from tests.training.builders import (
    TINY,
    finish,
    flat,
    metrics,
    random_prior,
    signal_prelude,
    start_process,
    train,
    train_words,
    weights,
    write_images,
)

FAST = ["batch_size=2", "sampler.steps=7,8", "data.patterns=cartesian2_acl20", "data.varied_fraction=0"]
FAST += ["data.validation_subjects=0"]
FAST += ["data.strip=32", "report.validation_examples=2", "report.checkpoint_seconds=0"]
FAST += ["data.subject_pattern=^.", "steps=10", "optimizer.learning_rate=0.005"]
MODEL = ["--model", "fast"]


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scans")
    for seed in range(3):
        write_h5(folder / f"{seed}.h5", kspace=small_scan(seed=seed)[None])
    return folder


@pytest.fixture(scope="module")
def unbroken(scans, tmp_path_factory):
    run = tmp_path_factory.mktemp("unbroken")
    assert train(scans, run, *FAST, "report.scans=1", "report.critic_scans=2", flags=MODEL) == 0
    return run


def test_it_learns_and_its_prior_has_a_guide_a_comparison_and_an_error_bar(unbroken):
    rows, prior = metrics(unbroken), load_prior(unbroken / "prior.npz")
    assert float(rows[-1]["validation_loss"]) < 0.7 * float(rows[0]["validation_loss"])
    assert all(
        np.abs(prior.guide[name] - first).max() > 0 for name, first in first_guide(prior.network, 0).items()
    )
    ((pattern, (bundled, ours)),) = prior.card["held_out_psnr"].items()
    assert pattern == "cartesian2_acl20" and bundled > ours + 1 > 37
    assert 0 < relative_error(prior.critic["tail"], default_critic()["tail"]) < 0.01


def test_a_killed_run_resumes_exactly(scans, unbroken, tmp_path):
    words = [*train_words(scans, tmp_path, *FAST), *MODEL]
    status, output = finish(start_process(words, prelude=signal_prelude(4, signal.SIGKILL)))
    assert status == -signal.SIGKILL, output
    assert main(words) == 0
    np.testing.assert_array_equal(weights(tmp_path), weights(unbroken))


def first_gradient(run):
    """From Adam's mean of it. The weights would not do: Adam makes whole steps out of rounding errors."""
    path, reader = run / "checkpoints/1/arrays", ocp.PyTreeCheckpointer()
    layout = reader.metadata(path).item_metadata.tree
    on_host = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), layout)
    mean = reader.restore(path, restore_args=on_host)["state"]["optimizer"][1][0]["mu"]
    return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(mean)])


def test_two_devices_match_one(scans, tmp_path):
    recipe = [*FAST, "steps=1"]
    assert train(scans, tmp_path / "one", *recipe, flags=MODEL) == 0
    words = [*train_words(scans, tmp_path / "two", *recipe), *MODEL]
    status, output = finish(start_process(words, environment={"JAX_NUM_CPU_DEVICES": "2"}))
    assert status == 0 and "on 2 cpu device(s)" in output, output
    assert relative_error(first_gradient(tmp_path / "two"), first_gradient(tmp_path / "one")) < 3e-3


def test_scans_that_share_a_vote_add_their_gradients_and_one_that_is_not_finite_stops_nothing(scans):
    config = resolve_config(overrides=[*TINY, *FAST, "sampler.scans_per_vote=2"], model="fast")
    slices = find_slices(find_files(scans), config.data, must_be_full=False)[0]
    task = SamplerTask(sources.Scans(slices, config.data), config)
    network = task.starting_network()
    step, state = Step(task, network, Placement(config).replicated), initial_state(network, task)
    program = step.lowered(state, task.local_batch(0, [0, 1]))[0].compile()
    batches = [task.local_batch(0, pair) for pair in ([0, 0], [1, 1], [0, 1])]
    *alone, both = (flat(program(state, batch[:2], 0).gradient) for batch in batches)
    shares = np.linalg.lstsq(np.transpose(alone), both)[0]
    assert relative_error(shares @ alone, both) < 1e-3 and shares.min() > 0.1
    assert np.linalg.norm(both) == pytest.approx(1, rel=1e-4)

    batches[2].examples.kspace[0] = np.nan
    total = program(state, batches[2][:2], 0)
    assert total.terms == 1 and np.isfinite(total.loss) and not flat(total.gradient).any()


def test_another_model_does_not_resume_it(scans, unbroken, capsys):
    assert train(scans, unbroken, "batch_size=2") == 1
    assert "another --model" in capsys.readouterr().err


def test_scans_that_teach_nothing_are_refused_with_the_cause(tmp_path, capsys):
    (tmp_path / "scans").mkdir()
    write_h5(tmp_path / "scans/a.h5", kspace=small_scan()[None] * regular_lines(60, 2))
    assert train(tmp_path / "scans", tmp_path / "run", flags=MODEL) == 1
    assert "no adjacent lines at the centre" in capsys.readouterr().err


def test_score_matching_keeps_a_guide_and_refits_it_after_the_warm_up(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sources, "_KINDS", {Kind((32, 32), 2, "columns"): 1.0})
    images, start = write_images(tmp_path / "images"), random_prior({"name": "compact", "widths": [4]})
    start = dataclasses.replace(start, guide=first_guide(start.network, 0))
    save_prior(start, tmp_path / "start.npz")
    recipe, flags = ["optimizer.warmup_steps=6", "last_stage=0.5"], ["--init", str(tmp_path / "start.npz")]
    assert train(images, tmp_path / "run", *recipe, flags=flags) == 0
    np.testing.assert_array_equal(flat(load_prior(tmp_path / "run/prior.npz").guide), flat(start.guide))

    for steps in (8, 10):  # a longer run begins the stage anew
        assert train(images, tmp_path / "run", *recipe, f"steps={steps}", flags=flags) == 0
        prior = load_prior(tmp_path / "run/prior.npz")
        assert (prior.card["steps_done"], prior.card["last_stage_steps"]) == (steps, steps // 2 - 3)
        assert (
            0
            < np.abs(
                flat(prior.guide)
                - flat(SamplerTask(None, None).trainable(start.network, start.guide).as_prior().guide)
            ).max()
            < 0.01
        )
    assert "fitting the guide" in capsys.readouterr().out


def test_a_result_that_is_no_better_is_said_to_be(recwarn):
    lines = []
    announce({"a": [30, 30.5]}, "PSNR", "--init", lines.append)
    assert not recwarn and lines[1] == "  a: 30.00 dB and 30.50 dB (+0.50)"
    with pytest.warns(UserWarning, match="no better than --init for b, c"):
        announce({"a": [30, 30.5], "b": [30, 30.01], "c": [30, np.nan]}, "PSNR", "--init", lines.append)
