"""Smooth coils as a few cosine coefficients."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.physics.filters import separable
from jointdiff_jax.physics.foldover import Margins

ORDERS = 16
# The cosines span more than the field of view, so a coil is free in value and slope at its edge.
_SPAN = 1.5
# The cosines are nearly dependent inside the anatomy; without a ridge, rounding errors grow a thousandfold.
RIDGE = 1e-2

_product = functools.partial(jnp.matmul, precision="highest")


def _cosines(size: int, margin: int) -> np.ndarray:
    place = ((np.arange(-margin, size + margin) + 0.5) / size - 0.5) / _SPAN + 0.5
    orders = np.arange(ORDERS)
    return (np.cos(np.pi * place[:, None] * orders) * np.where(orders, np.sqrt(2), 1)).astype(np.float32)


def roughness(knee: float, power: float) -> np.ndarray:
    """The Sobolev weight (order, order) of each coefficient."""
    squares = np.arange(ORDERS, dtype=np.float32) ** 2
    return (1 + (squares[:, None] + squares) / knee**2) ** power


def _inverse(matrix: jax.Array, block: int) -> jax.Array:
    """Of a positive definite matrix (n, n): a sum over conjugate directions, found `block` at a time.

    Not `jnp.linalg.cholesky`: under `vmap` its CPU kernel waits on the thread pool that it runs in, and hangs
    when as many devices as cores call it at once.
    """
    size = len(matrix)
    if size == 1:
        return 1 / jnp.maximum(matrix, 1e-30)

    def add_directions(index: jax.Array, inverse: jax.Array) -> jax.Array:
        unit_rows = (index * block + jnp.arange(block)[:, None] == jnp.arange(size)).astype(matrix.dtype)
        rows = unit_rows - _product(jax.lax.dynamic_slice_in_dim(matrix, index * block, block), inverse)
        weights = _inverse(_product(_product(rows, matrix), rows.T), 1)
        return inverse + _product(rows.T, _product(weights, rows))

    return jax.lax.fori_loop(0, size // block, add_directions, jnp.zeros_like(matrix))


class CoilBasis(NamedTuple):
    """B, from coefficients (coil, order, order) to coils on the canvas."""

    along_rows: np.ndarray  # (canvas row, order)
    along_columns: np.ndarray  # (canvas column, order)

    @classmethod
    def over(cls, shape: tuple[int, ...], margins: Margins) -> "CoilBasis":
        """Scaled so that B* B is a mean over the field of view, and weights suit every matrix size."""
        return cls(
            *(
                _cosines(size, margin) / np.float32(size**0.5)
                for size, margin in zip(shape, margins, strict=True)
            )
        )

    def expand(self, coefficients: jax.Array) -> jax.Array:
        return separable(self.along_rows, coefficients, self.along_columns)

    def project(self, coil_images: jax.Array) -> jax.Array:
        return separable(self.along_rows.T, coil_images, self.along_columns.T)

    def solver(self, weights: jax.Array, penalty: jax.Array) -> Callable[[jax.Array], jax.Array]:
        """The inverse of B* diag(weights) B + diag(penalty) + a small ridge, for weights on the canvas.

        With |x|^2 as weights this is the coils' Hessian for full sampling, and so a preconditioner that
        makes dim tissue converge as fast as bright.
        """
        pairs = [jnp.einsum("pa,pb->abp", part, part).reshape(ORDERS**2, -1) for part in self]
        gram = (
            separable(pairs[0], weights, pairs[1])
            .reshape((ORDERS,) * 4)
            .swapaxes(1, 2)
            .reshape(ORDERS**2, -1)
        )
        inverse = _inverse(gram + jnp.diag(penalty.ravel() + RIDGE * gram[0, 0]), ORDERS)

        def solve(right: jax.Array) -> jax.Array:
            parts = jnp.stack([right.real, right.imag])
            solved = _product(parts.reshape(-1, ORDERS**2), inverse).reshape(parts.shape)
            return jax.lax.complex(solved[0], solved[1])

        return solve
