"""The whole reconstruction as one pure function."""

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.compilation import single_precision
from jointdiff_jax.errors import InputError
from jointdiff_jax.pipeline.mending.passes import mend
from jointdiff_jax.pipeline.options import Network, Options
from jointdiff_jax.pipeline.problem import Carry, Problem, Solution, Window
from jointdiff_jax.pipeline.solve.error_bar import WEIGHTS, Sample, pool
from jointdiff_jax.pipeline.solve.finish import run_once
from jointdiff_jax.pipeline.solve.stages import Controls
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.fast import guide_of
from jointdiff_jax.samplers.series import frame_of
from jointdiff_jax.varnet.network import VarNet


def error_bar_weights(options: Options, network: Network) -> tuple[float, ...] | None:
    fitted = network.error_bar_weights if isinstance(network, Prior) else None
    return fitted or WEIGHTS[bool(guide_of(network))] if options.abilities.has_error_bar else None


def check_arguments(problem: Problem, prior: Network) -> None:
    method = problem.options.abilities
    if np.ndim(problem.window.lead):
        raise InputError(
            "`solve` takes one slice, but this has a slice axis. Use jax.vmap(solve, (None, 0, None)), "
            "or take one slice with jax.tree.map(lambda array: array[0], problem)."
        )
    if method.is_supervised != isinstance(prior, VarNet) or (method.uses_prior and not callable(prior)):
        wanted = (
            "a VarNet from `load_varnet`" if method.is_supervised else "a prior, as `load_prior` gives one"
        )
        raise InputError(
            f"For the method {problem.options.method}, the last argument of `solve` is {wanted}."
        )


@single_precision
def solve(key: jax.Array, problem: Problem, prior: Network) -> Solution:
    """Reconstruct one slice, or the frames at one position, from the samples to the verdict.

    This is a pure function for `jax.jit`, `jax.vmap` and `jax.grad`, and gives what `reconstruct` gives:

        jax.jit(jax.vmap(solve, (None, 0, None)))(jax.random.key(0), prepare(kspace), load_prior())

    Args:
        key: for the stochastic methods; `jax.random.key(seed)` matches `reconstruct(seed=seed)`.
        problem: one slice of what `prepare` gives.
        prior: a `Prior` or any function (image, sigma) -> denoised image; for the method varnet a `VarNet`;
            for tv and zero-filled, None will do.
    """
    check_arguments(problem, prior)
    setup, options = problem.setup, problem.options
    settings = problem.settings_for(prior)

    def solve_window(window: Window) -> tuple[Solution, Carry]:
        def one_run(sample: jax.Array | int) -> tuple[Solution, Sample, Carry]:
            controls = Controls(key, sample, prior, settings, 0, settings.steps)
            return mend(setup, run_once(setup, window, controls), window, controls)[:3]

        if options.samples == 1:
            return one_run(0)[::2]
        solutions, samples, carries = jax.lax.map(one_run, jnp.arange(options.samples))
        return pool(frame_of(solutions, 0), samples, error_bar_weights(options, prior)), frame_of(carries, 0)

    solution, carry = solve_window(jax.tree.map(jnp.asarray, problem.window))
    if problem.later is not None:
        others = jax.lax.map(lambda window: solve_window(window._replace(carry=carry))[0], problem.later)
        solution = jax.tree.map(lambda lead, rest: jnp.concatenate([lead, *rest]), solution, others)
    return jax.tree.map(lambda leaf: leaf[np.array(problem.frame_order)], solution)
