"""A scan as an example for the sampler: prepared as any scan is, in arrays that stack into a batch."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array, PyTree
from jointdiff_jax.bounded_loop import bounded_loop
from jointdiff_jax.pipeline.api import prepare
from jointdiff_jax.pipeline.driver import Traced
from jointdiff_jax.pipeline.problem import Window
from jointdiff_jax.pipeline.stages import Run
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.samplers.method import frame_of, over_frames
from jointdiff_jax.samplers.proposal import forecast_of
from jointdiff_jax.training.loss import error_in_db
from jointdiff_jax.training.scans.simulation import Kind, TrainingScan

_FORECAST_WEIGHT = 0.65


class Example(NamedTuple):
    window: Window
    kspace: Array  # (coil, row, column): all that is known of the scan
    lesions: Array  # (row, column), from 0 to 1
    seed: Array


class Schedule(NamedTuple):
    """What the runs of one batch have in common."""

    steps: Array
    temperature: Array


def compressed(scan: TrainingScan, kind: Kind) -> TrainingScan:
    """With the strongest virtual coils as its coils, so that their physical number does not compile anew."""
    samples = scan.kspace.reshape(len(scan.kspace), -1)
    samples = samples * np.float32(1 / np.abs(samples).max())
    mixing = np.linalg.eigh(samples @ samples.conj().T)[1][:, ::-1][:, : kind.coils].conj().T
    calibration = None if scan.calibration is None else np.tensordot(mixing, scan.calibration, 1)
    return scan._replace(kspace=(mixing @ samples).reshape(-1, *kind.shape), calibration=calibration)


def example_of(scan: TrainingScan, kind: Kind, rng: np.random.Generator) -> Example:
    kspace, _, calibration, _ = compressed(scan, kind)
    margins = dict(zip(("row_margin", "column_margin"), kind.margins, strict=True))
    problem = prepare(
        kspace, scan.mask, calibration=calibration, virtual_coils=kind.coils, mend=False, settings=margins
    )
    # Without refinement, which would compile anew for each spacing of lines.
    window = dataclasses.replace(
        jax.tree.map(lambda leaf: leaf[0], problem.window), lattice=None, line_axes=()
    )
    return Example(window, kspace, scan.lesions.astype(np.float32), np.array(rng.integers(2**32), np.uint32))


def stages_for(prior: Prior, example: Example, schedule: Schedule) -> Traced:
    settings: dict[str, Any] = schedule._asdict()
    return Traced(example.window, FastSettings(**settings), prior, jax.random.key(example.seed)).for_sample(0)


def over_examples(function: Callable[..., PyTree], *stacks: PyTree) -> PyTree:
    """`vmap`, which a lone example goes without, since a CPU is slower under it."""
    is_lone = len(jax.tree.leaves(stacks)[0]) == 1
    return over_frames(function, *stacks) if is_lone else jax.vmap(function)(*stacks)


def losses_of(
    prior: Prior, examples: Example, schedule: Schedule, most_steps: int
) -> tuple[jax.Array, jax.Array]:
    """(example,) each: those of the reconstructions, and of their forecasts. They have a gradient.

    The loop is outside of `vmap`. Inside, it would find a gradient for each example, in slow convolutions.
    """

    def step(index: jax.Array, states: PyTree, prior: Prior, fixed: PyTree) -> PyTree:
        (method, *each), key = fixed, jax.random.fold_in(jax.random.key(0), index)

        def one(state: PyTree, seed: jax.Array, data: PyTree) -> PyTree:
            return method.step(jax.random.fold_in(key, seed), state, index, data, prior)

        return over_examples(one, states, *each)

    def losses(run: Run, example: Example) -> tuple[jax.Array, jax.Array]:
        outcome = stages_for(prior, example, schedule).finish(run)
        loss, errors = error_in_db(outcome, example.window, example.kspace, example.lesions)
        # The forecast is the scale of a Laplace distribution of each pixel's error.
        forecast = forecast_of(*frame_of((run.virtual, run.state.iterates.hidden), 0))
        forecast = forecast * run.physical.scale[0] / errors.peak + 1e-9
        sizes = jax.lax.stop_gradient(jnp.abs(errors.image))
        return loss, errors.are_known * _FORECAST_WEIGHT * jnp.mean(sizes / forecast + jnp.log(forecast))

    runs = over_examples(lambda example: stages_for(prior, example, schedule).begin(), examples)
    fixed = stages_for(prior, frame_of(examples, 0), schedule).method, examples.seed, runs.virtual
    states = bounded_loop(step, most_steps, 0, schedule.steps, runs.state, prior, fixed)
    return over_examples(losses, runs._replace(state=states), examples)
