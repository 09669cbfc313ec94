"""A fixed, small number of preconditioned conjugate-gradient steps.

`jax.scipy.sparse.linalg.cg` shares one step size among all coils and spends a transform on its zero start.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

LinearMap = Callable[[jax.Array], jax.Array]


def _inner(a: jax.Array, b: jax.Array) -> jax.Array:
    return (a.real * b.real + a.imag * b.imag).sum((-2, -1), keepdims=True)


def _ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    return numerator / jnp.where(denominator > 1e-30, denominator, jnp.inf)


def conjugate_gradient(
    matrix: LinearMap, right: jax.Array, preconditioner: LinearMap, steps: int
) -> jax.Array:
    """Approach matrix(x) = right from zero; each plane of (..., row, column) is its own system."""

    def step(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        solution, residual, direction, previous = carry
        preconditioned = preconditioner(residual)
        alignment = _inner(residual, preconditioned)
        direction = preconditioned + _ratio(alignment, previous) * direction
        mapped = matrix(direction)
        size = _ratio(alignment, _inner(direction, mapped))
        return solution + size * direction, residual - size * mapped, direction, alignment

    zero = jnp.zeros_like(right)
    return jax.lax.fori_loop(0, steps, step, (zero, right, zero, _inner(zero, zero)))[0]
