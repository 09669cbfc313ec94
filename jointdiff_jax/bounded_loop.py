"""A `fori_loop` of traced length that has a gradient, so that one program trains on runs of many lengths.

JAX differentiates only a loop of fixed length, and its idle rounds would still copy every state and weight.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.aliases import PyTree

Step = Callable[[jax.Array, PyTree, PyTree, PyTree], PyTree]  # (index, state, weights, fixed) -> state


@functools.partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def bounded_loop(
    step: Step, most: int, first: ArrayLike, stop: ArrayLike, state: PyTree, weights: PyTree, fixed: PyTree
) -> PyTree:
    """For stop <= most. State and weights hold only floats, and `fixed` gets no gradient."""
    return jax.lax.fori_loop(first, stop, lambda index, state: step(index, state, weights, fixed), state)


def _forward(
    step: Step, most: int, first: ArrayLike, stop: ArrayLike, state: PyTree, weights: PyTree, fixed: PyTree
) -> PyTree:
    def recorded(index: jax.Array, carry: PyTree) -> PyTree:
        state, history = carry
        history = jax.tree.map(lambda past, leaf: past.at[index].set(leaf), history, state)
        return step(index, state, weights, fixed), history

    history = jax.tree.map(lambda leaf: jnp.empty((most, *leaf.shape), leaf.dtype), state)
    state, history = jax.lax.fori_loop(first, stop, recorded, (state, history))
    return state, (first, stop, history, weights, fixed)


def _backward(step: Step, _: int, kept: PyTree, of_last_state: PyTree) -> PyTree:
    first, stop, history, weights, fixed = kept

    def undo(count: jax.Array, carry: PyTree) -> PyTree:
        index, (of_state, total) = first + stop - 1 - count, carry
        state = jax.tree.map(lambda past: past[index], history)
        _, pull_back = jax.vjp(lambda state, weights: step(index, state, weights, fixed), state, weights)
        of_state, of_weights = pull_back(of_state)
        return of_state, jax.tree.map(jnp.add, total, of_weights)

    zeros = jax.tree.map(jnp.zeros_like, weights)
    return None, None, *jax.lax.fori_loop(first, stop, undo, (of_last_state, zeros)), None


bounded_loop.defvjp(_forward, _backward)
