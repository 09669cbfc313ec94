"""Smooth coils as a few cosine coefficients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.linear_algebra import LinearMap, inverse, matmul
from jointdiff_jax.physics.filters import separable

ORDERS = 16
# The cosines span more than the field of view, so a coil is free in value and slope at its edge.
_SPAN = 1.5
# The cosines are nearly dependent inside the anatomy; without a ridge, rounding errors grow a thousandfold.
RIDGE = 1e-2


def _cosines(size: int, margin: int) -> np.ndarray:
    place = ((np.arange(-margin, size + margin) + 0.5) / size - 0.5) / _SPAN + 0.5
    orders = np.arange(ORDERS)
    norms = np.sqrt(np.where(orders, 2, 1) / size)
    return (np.cos(np.pi * place[:, None] * orders) * norms).astype(np.float32)


def roughness(knee: float, power: float) -> np.ndarray:
    """The Sobolev weight (order, order) of each coefficient."""
    squares = np.arange(ORDERS, dtype=np.float32) ** 2
    return (1 + (squares[:, None] + squares) / knee**2) ** power


class CoilBasis(NamedTuple):
    """B, from coefficients (coil, order, order) to coils on the canvas."""

    along_rows: np.ndarray  # (canvas row, order)
    along_columns: np.ndarray  # (canvas column, order)

    @classmethod
    def over(cls, shape: tuple[int, int], margins: tuple[int, int] = (0, 0)) -> "CoilBasis":
        """Scaled so that B* B is a mean over the field of view, and weights suit every matrix size."""
        return cls(*map(_cosines, shape, margins))

    def expand(self, coefficients: jax.Array) -> jax.Array:
        return separable(self.along_rows, coefficients, self.along_columns)

    def project(self, coil_images: jax.Array) -> jax.Array:
        return separable(self.along_rows.T, coil_images, self.along_columns.T)

    def solver(self, weights: jax.Array, penalty: jax.Array) -> LinearMap:
        """The inverse of B* diag(weights) B + diag(penalty) + a small ridge, for weights on the canvas.

        With |x|^2 as weights this is the coils' Hessian for full sampling, and so a preconditioner that
        makes dim tissue converge as fast as bright.
        """
        rows, columns = ((part.T[:, None] * part.T).reshape(ORDERS**2, -1) for part in self)
        gram = separable(rows, weights, columns).reshape((ORDERS,) * 4).swapaxes(1, 2).reshape(ORDERS**2, -1)
        inverted = inverse(gram + jnp.diag(penalty.ravel() + RIDGE * gram[0, 0]), block=ORDERS)

        def solve(right: jax.Array) -> jax.Array:
            parts = jnp.stack([right.real, right.imag])
            solved = matmul(parts.reshape(-1, ORDERS**2), inverted).reshape(parts.shape)
            return jax.lax.complex(solved[0], solved[1])

        return solve
