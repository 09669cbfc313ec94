"""A condition on a whole batch. Under `vmap`, a choice for each slice would compute both of its branches."""

import jax


@jax.custom_batching.custom_vmap
def in_any_slice(condition: jax.Array) -> jax.Array:
    """Under `vmap` it is one value for the whole batch, so that a `cond` on it stays a choice."""
    return condition.any()


in_any_slice.def_vmap(lambda _size, _is_batched, condition: (in_any_slice(condition), False))
