"""Fourier sums at any points, by interpolation on a twice finer grid, accurate to about 1e-5.

The kernel is the exponential of a semicircle (Barnett, Magland and af Klinteberg 2019).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.control_flow import varying_like

_WIDTH = 6
_STEEPNESS = 2.3 * _WIDTH


def _fine_size(size: int) -> int:
    return -(-size // 8) * 16


def _placement(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each pixel lies on the fine grid, and the factor that undoes the kernel's roll-off there."""
    pixels = np.arange(size) - size // 2
    nodes, weights = np.polynomial.legendre.leggauss(40)
    kernel = np.exp(_STEEPNESS * (np.sqrt(1 - nodes**2) - 1)) * weights * _WIDTH / 2
    roll_off = np.cos(np.pi * _WIDTH * pixels[:, None] * nodes / _fine_size(size)) @ kernel
    return pixels % _fine_size(size), (1 / roll_off).astype(np.float32)


def _neighbours(frequencies: jax.Array, fine: int) -> tuple[jax.Array, jax.Array]:
    """The fine cells (width, n) around frequencies (n,), and their kernel values."""
    place = frequencies * fine
    # Rounded straight after the product: XLA may fuse a sum in between differently for cells and values,
    # which then disagree by a whole cell for points on the grid.
    cells = jnp.floor(place) + jnp.arange(1 - _WIDTH // 2, 1 + _WIDTH // 2)[:, None]
    semicircle = jnp.sqrt(jnp.maximum(1 - ((cells - place) * (2 / _WIDTH)) ** 2, 0))
    return cells.astype(jnp.int32) % fine, jnp.exp(_STEEPNESS * (semicircle - 1))


def _over_neighbours(
    trajectory: jax.Array,
    fine: tuple[int, int],
    add: Callable[[jax.Array, jax.Array, jax.Array], jax.Array],
    total: jax.Array,
) -> jax.Array:
    """Fold `add(total, flat cells (n,), kernel values (n, 1))` over the neighbours, one at a time."""
    along_rows, along_columns = trajectory.reshape(-1, 2).T
    (rows, row_values), (columns, column_values) = (
        _neighbours(along_rows, fine[0]),
        _neighbours(along_columns, fine[1]),
    )

    def body(index: jax.Array, total: jax.Array) -> jax.Array:
        i, j = index // _WIDTH, index % _WIDTH
        return add(total, rows[i] * fine[1] + columns[j], (row_values[i] * column_values[j])[:, None])

    return jax.lax.fori_loop(0, _WIDTH**2, body, varying_like(total, trajectory))


def to_samples(trajectory: jax.Array, images: jax.Array) -> jax.Array:
    """The sum of image(p) exp(-2 pi i k p) over pixels p: (..., row, column) -> (..., shot, sample)."""
    *batch, height, width = images.shape
    fine = _fine_size(height), _fine_size(width)
    (_, row_gain), (_, column_gain) = _placement(height), _placement(width)
    stack = (images * np.outer(row_gain, column_gain)).reshape(-1, height, width).astype(jnp.complex64)
    stack = jnp.pad(stack, ((0, 0), (0, fine[0] - height), (0, fine[1] - width)))
    grid = jnp.fft.fft2(jnp.roll(stack, (-(height // 2), -(width // 2)), (1, 2))).reshape(len(stack), -1).T
    zero = jnp.zeros_like(grid, shape=(trajectory.size // 2, len(stack)))
    samples = _over_neighbours(
        trajectory, fine, lambda total, cells, values: total + values * grid[cells], zero
    )
    return samples.T.reshape(*batch, *trajectory.shape[:-1])


def to_images(trajectory: jax.Array, samples: jax.Array, shape: tuple[int, int]) -> jax.Array:
    """The adjoint of `to_samples`: (..., shot, sample) -> (..., row, column)."""
    fine = _fine_size(shape[0]), _fine_size(shape[1])
    (rows, row_gain), (columns, column_gain) = _placement(shape[0]), _placement(shape[1])
    stack = jnp.asarray(samples, jnp.complex64).reshape(-1, trajectory.size // 2).T
    zero = jnp.zeros_like(stack, shape=(fine[0] * fine[1], stack.shape[1]))
    grid = _over_neighbours(
        trajectory, fine, lambda total, cells, values: total.at[cells].add(values * stack), zero
    )
    images = jnp.fft.ifft2(grid.T.reshape(-1, *fine), norm="forward")[:, rows][:, :, columns]
    return (images * np.outer(row_gain, column_gain)).reshape(*samples.shape[:-2], *shape)
