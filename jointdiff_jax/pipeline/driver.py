"""The order of a reconstruction's stages, and `solve`, which runs them as one pure function."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jointdiff_jax.compilation import single_precision
from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.factors import coefficients
from jointdiff_jax.pipeline.finish.outcome import Outcome, finish
from jointdiff_jax.pipeline.finish.samples import Sample, pool, replica
from jointdiff_jax.pipeline.mending.passes import mend
from jointdiff_jax.pipeline.options import Network
from jointdiff_jax.pipeline.problem import Carry, Frame, Problem, Solution, Window
from jointdiff_jax.pipeline.stages import Run, begin
from jointdiff_jax.prior.model import critic_of
from jointdiff_jax.samplers.method import Method, advance, frame_of
from jointdiff_jax.varnet.network import VarNet


class Traced(NamedTuple):
    """The stages for one window, under `lax` control flow. `Compiled` runs a batch's under Python's."""

    window: Window
    method: Method
    prior: Network
    key: jax.Array  # the same for all slices, so that their order changes nothing

    def for_sample(self, number: Any) -> "Traced":
        key = jax.random.fold_in(self.key, number)
        if self.window.frames.noise_colour is None:
            return self._replace(key=key)
        window = replica(self.window, key, jnp.greater(number, 0))
        return self._replace(window=window, key=jax.random.fold_in(self.key, 0))

    def begin(self) -> Run:
        return begin(self.window, self.method, jax.random.split(self.key)[0])

    def take_steps(self, run: Run, first: ArrayLike = 0, stop: ArrayLike | None = None) -> Run:
        key, stop = jax.random.split(self.key)[1], self.method.steps if stop is None else stop
        return run._replace(state=advance(self.method, key, run.state, first, stop, run.virtual, self.prior))

    def finish(self, run: Run) -> Outcome:
        return finish(run, self.window, self.method, critic_of(self.prior))[0]

    def mend(self, plain: Outcome) -> Outcome:
        def again(frames: Frame) -> Outcome:
            return run_once(
                self._replace(window=dataclasses.replace(self.window, frames=frames, lattice=None))
            )

        return mend(plain, self.window, again)

    def pooled(self, one_run: Callable, count: int) -> tuple[Solution, Carry]:
        solutions, samples, carries = jax.lax.map(one_run, jnp.arange(count))
        return pool(frame_of(solutions, 0), samples), frame_of(carries, 0)


def run_once(stages: Any) -> Outcome:
    return stages.finish(stages.take_steps(stages.begin()))


def drive(stages: Any, runs: int) -> tuple[Solution, Carry]:
    """All runs of a window, with `Traced` or `Compiled` stages."""

    def one_run(number: ArrayLike) -> tuple[Solution, Sample, Carry]:
        run = stages.for_sample(number)
        solution, carry, *_ = run.mend(run_once(run))
        return solution, Sample(solution.image, solution.phase), carry

    return one_run(0)[::2] if runs == 1 else stages.pooled(one_run, runs)


def stages_of(key: jax.Array, problem: Problem, prior: Network) -> Traced:
    method = problem.options.asked
    if np.ndim(problem.window.lead):
        raise InputError(
            "`solve` takes one slice, but this has a slice axis. Use jax.vmap(solve, (None, 0, None)), "
            "or take one slice with jax.tree.map(lambda array: array[0], problem)."
        )
    if method.is_supervised != isinstance(prior, VarNet) or (method.uses_prior and not callable(prior)):
        wanted = (
            "a VarNet from `load_varnet`" if method.is_supervised else "a prior, as `load_prior` gives one"
        )
        raise InputError(f"For the method {problem.options.name}, the last argument of `solve` is {wanted}.")
    return Traced(
        jax.tree.map(jnp.asarray, problem.window),
        problem.options.resolved(prior, problem.situation),
        prior,
        key,
    )


@single_precision
def solve(key: jax.Array, problem: Problem, prior: Network) -> Solution:
    """Reconstruct one slice, or the frames at one position, from the samples to the verdict.

    This is a pure function for `jax.jit`, `vmap`, `shard_map` and `grad`, and gives what `reconstruct` gives:

        jax.jit(jax.vmap(solve, (None, 0, None)))(jax.random.key(0), prepare(kspace), load_prior())

    Args:
        key: for the stochastic methods; `jax.random.key(seed)` matches `reconstruct(seed=seed)`.
        problem: one slice of what `prepare` gives.
        prior: a `Prior` or any function (image, sigma) -> denoised image; for the method varnet a `VarNet`;
            for tv and zero-filled, None will do.
    """
    stages = stages_of(key, problem, prior)
    solution, carry = drive(stages, problem.options.runs)

    def following(window: Window) -> Solution:
        return drive(stages._replace(window=dataclasses.replace(window, carry=carry)), problem.options.runs)[
            0
        ]

    if problem.later is not None:
        others = jax.lax.map(following, problem.later)
        solution = jax.tree.map(lambda lead, rest: jnp.concatenate([lead, *rest]), solution, others)
    solution = jax.tree.map(lambda leaf: leaf[np.array(problem.frame_order)], solution)
    if (basis := stages.window.basis) is None:
        return solution
    found = coefficients(basis.inverse, solution.image, solution.phase, solution.noise_floor)
    return solution._replace(coefficients=found)
