"""Runs that the clock ends, that move to another machine, and whose batches come from processes."""

import functools
import os
import shutil
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

from jointdiff_jax import InputError, load_prior
from jointdiff_jax.cli.main import main
from jointdiff_jax.training.data.workers import in_processes
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.progress import Progress
from jointdiff_jax.training.step import learning_rate_at
from tests.training.builders import (
    finish,
    metrics,
    signal_prelude,
    start_process,
    train,
    train_words,
    weights,
)


@pytest.fixture
def ten_seconds_a_step(monkeypatch):
    monkeypatch.setattr(Progress, "seconds", property(lambda self: 10.0 * self.step))


def test_the_rate_decays_by_whichever_end_is_nearer():
    config = resolve_config(overrides=["steps=1000", "minutes=10", "optimizer.learning_rate=1"])
    rates = learning_rate_at(np.array([200, 200, 200, 900]), config, seconds=np.array([299, 450, 700, 450]))
    np.testing.assert_allclose(rates, [1, 0.5, 0, 0.2], atol=1e-6)


def test_a_minute_of_six_steps_is_a_run_of_six_steps(images, unbroken, tmp_path, ten_seconds_a_step):
    for _ in range(2):  # the second finds it finished
        assert train(images, tmp_path, "steps=0", flags=["--minutes", "1"]) == 0
        np.testing.assert_allclose(weights(tmp_path), weights(unbroken), atol=1e-6)
        assert [row["step"] for row in metrics(tmp_path)] == ["0", "6"]

    assert train(images, tmp_path, "steps=0", flags=["--minutes", "1.5"]) == 0
    assert load_prior(tmp_path / "prior.npz").card["steps_done"] == 9
    assert Checkpoints.peek(tmp_path / "checkpoints")["bend"][0] == 6


@pytest.mark.parametrize(("flags", "steps"), [([], 0), (["--steps", "7"], 7), (["--set", "steps=7"], 7)])
def test_the_clock_replaces_only_the_recipes_steps(images, capsys, flags, steps):
    assert main(["train", str(images), "--dry-run", "--minutes", "2", *flags]) == 0
    assert {f"steps = {steps}", "minutes = 2.0"} <= set(capsys.readouterr().out.splitlines())


@pytest.mark.parametrize("minutes", ["0", "-1", "nan", "inf"])
def test_a_run_without_an_end_is_refused(images, capsys, minutes):
    assert main(["train", str(images), "--dry-run", "--minutes", minutes]) == 1
    assert "minutes" in capsys.readouterr().err


def test_a_killed_run_leaves_no_process_and_resumes_exactly_elsewhere(images, unbroken, tmp_path):
    here, there = tmp_path / "here", tmp_path / "there"
    shutil.copytree(images, here / "images")
    recipe, mark = ["report.checkpoint_seconds=0", "compute.data_processes=2"], {"RUN_MARK": str(tmp_path)}
    words = train_words(here / "images", here / "run", *recipe)
    status, output = finish(start_process(words, prelude=signal_prelude(4, signal.SIGKILL), environment=mark))
    assert status == -signal.SIGKILL, output  # its workers share its output, so they have ended too
    assert not [
        p for p in psutil.process_iter(["environ"]) if mark.items() <= (p.info["environ"] or {}).items()
    ]

    shutil.copytree(here, there, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns("pixels.*"))
    shutil.rmtree(here)
    assert train(there / "images", there / "run") == 0
    np.testing.assert_array_equal(weights(there / "run"), weights(unbroken))


def meet(folder, step):
    """Each waits for the other, so they must run at the same time."""
    Path(folder, str(step)).touch()
    end = time.monotonic() + 60
    while len(list(Path(folder).iterdir())) < 2 and time.monotonic() < end:
        time.sleep(0.01)
    os.kill(os.getpid(), signal.SIGTERM)  # as from a scheduler
    print("this must not get into the answer")
    return step, os.getpid(), len(list(Path(folder).iterdir()))


def fail(step):
    if step:
        os.kill(os.getpid(), signal.SIGKILL)
    raise InputError("a damaged scan")


def test_processes_work_side_by_side_and_end_with_the_run(tmp_path):
    with in_processes(functools.partial(meet, tmp_path), 2) as make, ThreadPoolExecutor(2) as threads:
        steps, numbers, met = zip(*threads.map(make, [5, 6]), strict=True)
    assert (steps, met) == ((5, 6), (2, 2)) and len({*numbers, os.getpid()}) == 3
    assert not any(map(psutil.pid_exists, numbers))


def test_a_process_passes_on_its_error_and_its_death_is_explained():
    with in_processes(fail, 1) as make:
        with pytest.raises(InputError, match="a damaged scan"):
            make(0)
        with pytest.raises(InputError, match=r"status -9.*Lower compute.data_processes"):
            make(1)
