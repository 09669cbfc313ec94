"""A scan as an example for the sampler: prepared as any scan is, in arrays that stack into a batch."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.pipeline.api import prepare
from jointdiff_jax.pipeline.problem import Setup, Window
from jointdiff_jax.pipeline.solve.finish import Outcome, run_once
from jointdiff_jax.pipeline.solve.stages import Controls
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.training.scans.simulation import Kind, TrainingScan


class Example(NamedTuple):
    window: Window
    kspace: Array  # (coil, row, column): all that is known of the scan
    lesions: Array  # (row, column), from 0 to 1
    seed: Array


class Schedule(NamedTuple):
    """What the runs of one batch have in common."""

    steps: Array
    temperature: Array


def example_of(scan: TrainingScan, kind: Kind, rng: np.random.Generator) -> Example:
    """With the strongest virtual coils as its coils, so that their physical number does not compile anew."""
    samples = scan.kspace.reshape(len(scan.kspace), -1)
    samples = samples * np.float32(1 / np.abs(samples).max())
    mixing = np.linalg.eigh(samples @ samples.conj().T)[1][:, ::-1][:, : kind.coils].conj().T
    kspace = (mixing @ samples).reshape(-1, *kind.shape)
    calibration = None if scan.calibration is None else np.tensordot(mixing, scan.calibration, 1)
    margins = dict(zip(("row_margin", "column_margin"), kind.margins, strict=True))
    problem = prepare(
        kspace, scan.mask, calibration=calibration, virtual_coils=kind.coils, mend=False, settings=margins
    )
    window = jax.tree.map(lambda leaf: leaf[0], problem.window)
    return Example(window, kspace, scan.lesions.astype(np.float32), np.array(rng.integers(2**32), np.uint32))


def solved(prior: Prior, example: Example, schedule: Schedule, most_steps: int | None = None) -> Outcome:
    """`solve` without refinement, which would compile anew for each spacing of lines."""
    setup = Setup("fast", False, example.window.frames.encoding.shape, None, False)
    settings: dict[str, Any] = schedule._asdict()
    controls = Controls(jax.random.key(example.seed), 0, prior, FastSettings(**settings), 0, schedule.steps)
    return run_once(setup, example.window, controls, most_steps)
