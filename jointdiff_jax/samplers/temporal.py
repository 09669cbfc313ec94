"""The prior over time: near any place the frames are Gaussian, with a covariance read from the images.

Images are (frame, row, column). A field of matrices is (cell row, cell column, frame, frame).
"""

import jax
import jax.numpy as jnp

from jointdiff_jax.linear_algebra import LinearMap, conjugate_gradient, inverse, matmul
from jointdiff_jax.physics.filters import blur

_CELL, _POOLING = 8, 0.8  # pixels, and cells over which the covariance is blurred
_SMOOTH_SHARE = 0.8  # of an image's smooth part, which the centre of k-space gives each frame anyway
_INDEPENDENT = 0.1  # of a frame's error, beside what it shares with the others
_ITERATIONS = 3


def _cells(images: jax.Array) -> jax.Array:
    """(cell row, cell column, frame, pixel)"""
    frames, rows, columns = images.shape
    padded = jnp.pad(images, ((0, 0), (0, -rows % _CELL), (0, -columns % _CELL)), mode="edge")
    cells = padded.reshape(frames, -(-rows // _CELL), _CELL, -1, _CELL).transpose(1, 3, 0, 2, 4)
    return cells.reshape(*cells.shape[:3], -1)


def apply(matrices: jax.Array, images: jax.Array) -> jax.Array:
    down, across, frames, _ = matrices.shape
    cells = matmul(matrices, _cells(images)).reshape(down, across, frames, _CELL, _CELL)
    return cells.transpose(2, 0, 3, 1, 4).reshape(frames, down * _CELL, -1)[
        :, : images.shape[1], : images.shape[2]
    ]


def _detail(images: jax.Array) -> jax.Array:
    return images - _SMOOTH_SHARE * blur(images, 3.0)


def local_covariance(images: jax.Array) -> jax.Array:
    cells = _cells(_detail(images))
    products = matmul(cells, cells.conj().mT) / _CELL**2
    return blur(products.transpose(2, 3, 0, 1), _POOLING).transpose(2, 3, 0, 1)


def _mean_power(covariance: jax.Array) -> jax.Array:
    return jnp.trace(covariance, axis1=-2, axis2=-1).real[..., None, None] / covariance.shape[-1] + 1e-12


def shrunk(images: jax.Array, covariance: jax.Array, noise_power: jax.Array) -> jax.Array:
    """Wiener's filter along time, x - n (C + n)^-1 x, on the detail of x.

    Courses that the neighbourhood does not share are taken for noise of power n.
    """
    ridge = (noise_power + 1e-5 * _mean_power(covariance)) * jnp.eye(len(images))
    return images - noise_power * apply(inverse(covariance + ridge), _detail(images))


def shared_correction(
    covariance: jax.Array, deviation: jax.Array, normal: LinearMap, residual: jax.Array, weight: jax.Array
) -> jax.Array:
    """Approach the u with (normal + weight P^-1) u = residual, so that each frame's samples correct all.

    P is the frames' local correlation, scaled by `deviation` on both sides.
    """
    correlation = covariance / _mean_power(covariance) + _INDEPENDENT * jnp.eye(len(residual))

    def prior_covariance(images: jax.Array) -> jax.Array:
        return deviation * apply(correlation, deviation * images) / (1 + _INDEPENDENT)

    return conjugate_gradient(normal, residual, prior_covariance, _ITERATIONS, axes=(0, 1, 2), shift=weight)
