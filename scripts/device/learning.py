"""The speed of both kinds of training, in the real loop."""

import os
import signal
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax

from jointdiff_jax import load_prior
from jointdiff_jax.compilation import compile_without_unrolling
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.run.loop import Trainer
from jointdiff_jax.training.run.provenance import Start
from jointdiff_jax.training.run.start import train
from jointdiff_jax.training.tasks.sampler import SamplerTask
from scripts.device.profile import is_cpu, peak_bytes, profiled
from scripts.device.turns import Turns

compile_without_unrolling()  # as the command does
CONFIGS = Path(__file__).parents[2] / "configs"
_SETTLING_SECONDS, _TIMED_SECONDS = 5, 10


def _timed(turns: Turns, name: str, config: Any, init: Any = None) -> dict[str, Any]:
    """The loop gets its batches through `watched`, which waits for its turn, and at last stops the run."""
    config.report.update(every_steps=10**9, checkpoint_seconds=1e9, scans=0)
    config.update(steps=10**9, minutes=0.0)
    row, started, take_steps = {"batch": config.batch_size}, time.perf_counter(), Trainer._take_steps

    def watched(trainer: Trainer, batches: Iterator) -> Iterator:
        def for_seconds(seconds: float) -> Iterator:
            end = time.perf_counter() + seconds
            while time.perf_counter() < end:
                yield next(batches)
            jax.block_until_ready(trainer._state)

        yield from for_seconds(0.001)
        row["first step, s"] = f"{time.perf_counter() - started:.0f}"
        turns.be_alone()
        yield from for_seconds(_SETTLING_SECONDS)  # the batches that were made ahead
        first, began = trainer.progress.step, time.perf_counter()
        yield from for_seconds(_TIMED_SECONDS)
        rate = (trainer.progress.step - first) / (time.perf_counter() - began)
        print(row, f"{rate:.3g} steps a second")
        with profiled() as kernels:
            first = trainer.progress.step
            yield from for_seconds(0.25)
        busy = kernels.busy_seconds / (trainer.progress.step - first) * rate / jax.device_count()
        row.update({"examples a second": f"{rate * config.batch_size:.3g}", "busy": f"{busy:.0%}"})
        os.kill(os.getpid(), signal.SIGTERM)
        yield from batches

    def take_watched_steps(trainer: Trainer, step: Any, batches: Iterator, signals: list[int]) -> int | None:
        return take_steps(trainer, step, watched(trainer, batches), signals)

    with mock.patch.object(Trainer, "_take_steps", take_watched_steps):
        train(
            turns.work / "images",
            turns.work / name,
            config,
            model="fast" if init else "prior",
            init=init and Start.named("bundled", SamplerTask),
        )
    return row | {"peak MiB": f"{peak_bytes() / 2**20:.0f}"}


def through_sampler(turns: Turns) -> dict[str, Any]:
    """configs/gpu.py. A CPU gets a small batch and one kind of scan."""
    smaller = ["batch_size=2", "data.patterns=gaussian4", "data.varied_fraction=0", "sampler.steps=8"]
    prior = load_prior()
    config = resolve_config(CONFIGS / "gpu.py", overrides=smaller * is_cpu(), init=prior, model="fast")
    return _timed(turns, "fast", config, prior)


def score_matching(turns: Turns) -> dict[str, Any]:
    """configs/paper.py. A CPU gets small patches."""
    overrides = ["report.validation_examples=3", *["data.patch=32"] * is_cpu()]
    return _timed(turns, "ncsnpp", resolve_config(CONFIGS / "paper.py", overrides=overrides))
