"""Control flow that stays what it is under `vmap` and `shard_map`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import PyTree


@jax.custom_batching.custom_vmap
def in_any_slice(condition: jax.Array) -> jax.Array:
    """Under `vmap` it is one value for the whole batch, or a `cond` on it would compute both branches."""
    return condition.any()


in_any_slice.def_vmap(lambda _size, _is_batched, condition: (in_any_slice(condition), False))


def chosen(condition: jax.Array, then: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), then, otherwise)


def only_if(condition: jax.Array, compute: Callable[[], PyTree], otherwise: PyTree) -> PyTree:
    """Under `vmap`, `compute` runs only if some slice of the batch needs it."""
    otherwise = varying_like(otherwise, condition)
    return jax.lax.cond(
        in_any_slice(condition), lambda: chosen(condition, compute(), otherwise), lambda: otherwise
    )


def varying_like(start: PyTree, example: jax.Array) -> PyTree:
    """A loop's `start`. Under `shard_map` it must be known to differ between devices, as `example` does."""
    return jax.tree.map(lambda leaf: leaf + jnp.zeros_like(example, jnp.result_type(leaf), ()), start)
