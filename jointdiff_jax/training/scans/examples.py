"""A scan as an example for the sampler: prepared as any scan is, in arrays that stack into a batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jointdiff_jax.aliases import Array, PyTree
from jointdiff_jax.pipeline.api import prepare
from jointdiff_jax.pipeline.problem import Setup, Window
from jointdiff_jax.pipeline.solve.finish import Outcome, outcome_of, run_once
from jointdiff_jax.pipeline.solve.stages import Controls, begin
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.fast import FAST, FastSettings
from jointdiff_jax.samplers.sampler import advance
from jointdiff_jax.samplers.series import over_frames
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


def _run_of(prior: Prior, example: Example, schedule: Schedule) -> tuple[Setup, Window, Controls]:
    """Without refinement, which would compile anew for each spacing of lines."""
    setup = Setup("fast", False, example.window.frames.encoding.shape, None, False)
    settings: dict[str, Any] = schedule._asdict()
    controls = Controls(jax.random.key(example.seed), 0, prior, FastSettings(**settings), 0, schedule.steps)
    return setup, example.window, controls


def solved(prior: Prior, example: Example, schedule: Schedule) -> Outcome:
    return run_once(*_run_of(prior, example, schedule))


def over_examples(function: Callable[..., PyTree], *stacks: PyTree) -> PyTree:
    """`vmap`, which a lone example goes without, since a CPU is slower under it."""
    is_lone = len(jax.tree.leaves(stacks)[0]) == 1
    return over_frames(function, *stacks) if is_lone else jax.vmap(function)(*stacks)


def solved_together(prior: Prior, examples: Example, schedule: Schedule, most_steps: int) -> Outcome:
    """`solved` for a batch, in a form that has a gradient. It draws other random numbers.

    The loop is outside of `vmap`. Inside, it would find a gradient for each example, in slow convolutions.
    """

    def started(example: Example) -> PyTree:
        setup, window, controls = _run_of(prior, example, schedule)
        return begin(setup, None, window, controls)

    def step(key: jax.Array, states: PyTree, index: jax.Array, given: PyTree, *shared: Any) -> PyTree:
        def one(state: PyTree, seed: jax.Array, data: PyTree) -> PyTree:
            return FAST.step(jax.random.fold_in(key, seed), state, index, data, *shared)

        return over_examples(one, states, *given)

    def finished(run: PyTree, example: Example) -> Outcome:
        setup, window, controls = _run_of(prior, example, schedule)
        return outcome_of(setup, run, window, controls)

    runs, settings = over_examples(started, examples), FastSettings(**schedule._asdict())
    steps = functools.partial(advance, FAST._replace(step=step), jax.random.key(0), most=most_steps)
    states = steps(runs.state, 0, schedule.steps, (examples.seed, runs.virtual), prior, settings)  # type: ignore[arg-type]
    return over_examples(finished, runs._replace(state=states), examples)
