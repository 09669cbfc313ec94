"""A 3 x 3 convolution in a quarter of the multiplications (Lavin and Gray 2016), for CPUs.

Filtering is the transpose of multiplying polynomials, and a product of polynomials is one multiplication at
each of enough points. So a tile of 4 x 4 results takes 36 products of channel matrices, not 144.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jointdiff_jax.linear_algebra import matmul

_Module = TypeVar("_Module")

_TILE = 4
_POINTS = (0, 2 / 3, -2 / 3, 3 / 2, -3 / 2)  # and infinity; those near 1 in size round least
_LEAST_WORK = 6_000_000  # pixels x channels in x channels out; less does not repay the longer compiling
_LEAST_WORK_IN_TRAINING = 30_000


def _evaluation(terms: int) -> np.ndarray:
    """(point, term): from a polynomial's coefficients to its values."""
    return np.vstack([np.vander(_POINTS, terms, increasing=True), np.eye(terms)[-1]])


_OF_IMAGE = np.linalg.inv(_evaluation(_TILE + 2)).T.round(12)
_OF_KERNEL = np.kron(_evaluation(3), _evaluation(3))
_OF_RESULT = _evaluation(_TILE).T


def _mixed(matrix: np.ndarray, parts: Sequence[jax.Array], axis: int = 0) -> jax.Array:
    """A product with a small, sparse matrix, as sums that XLA fuses."""
    rows = [
        [factor * part for factor, part in zip(row, parts, strict=True) if factor] for row in matrix.tolist()
    ]
    return jnp.stack([sum(row[1:], row[0]) for row in rows], axis)


@jax.jit  # so that layers of one size are traced once
def by_tiles(images: jax.Array, kernel: jax.Array) -> jax.Array:
    """Images (batch, row, column, in), padded with zeros, under a kernel (3, 3, in, out)."""
    batch, height, width, channels = images.shape
    rows, columns = -(-height // _TILE), -(-width // _TILE)
    x = jnp.pad(images, ((0, 0), (1, _TILE - 1 + -height % _TILE), (1, _TILE - 1 + -width % _TILE), (0, 0)))
    x = x.reshape(batch, rows + 1, _TILE, columns + 1, _TILE, channels)
    places = [divmod(place, _TILE) for place in range(_TILE + 2)]
    x = _mixed(_OF_IMAGE, [x[:, tile : tile + rows, within] for tile, within in places])
    x = _mixed(_OF_IMAGE, [x[..., tile : tile + columns, within, :] for tile, within in places])
    kernel = matmul(jnp.asarray(_OF_KERNEL, kernel.dtype), kernel.swapaxes(0, 1).reshape(9, -1))
    y = matmul(x.reshape(len(kernel), -1, channels), kernel.reshape(len(kernel), channels, -1))
    y = _mixed(_OF_RESULT, list(y.reshape(*x.shape[:-1], -1)), 4)
    y = _mixed(_OF_RESULT, list(y), 2)
    return y.reshape(batch, rows * _TILE, columns * _TILE, -1)[:, :height, :width]


def convolve(
    images: jax.Array, kernel: jax.Array, *arguments: Any, least_work: int = _LEAST_WORK, **options: Any
) -> jax.Array:
    """A `conv_general_dilated` for Flax's 3 x 3 layers with zero padding and no stride."""

    def direct(images: jax.Array, kernel: jax.Array) -> jax.Array:
        return jax.lax.conv_general_dilated(images, kernel, *arguments, **options)

    if jnp.finfo(images.dtype).bits < 32 or images.size * kernel.shape[-1] < least_work:
        return direct(images, kernel)
    return jax.lax.platform_dependent(images, kernel, cpu=by_tiles, default=direct)


def _with_convolution(network: _Module, convolution: Callable[..., jax.Array]) -> _Module:
    copy = nnx.clone(network)
    for _, module in nnx.iter_graph(copy):
        if isinstance(module, nnx.Conv) and module.strides == 1:
            module.conv_general_dilated = convolution
    return copy


def with_quick_gradients(network: _Module) -> _Module:
    """A copy, for a long run, in which small 3 x 3 layers go by tiles too."""
    copy: Any = _with_convolution(network, _in_training)
    copy.avoids_convolutions = True
    return copy


def without_tiles(network: _Module) -> _Module:
    """A copy for a brief run, which would not repay their compiling."""
    return _with_convolution(network, jax.lax.conv_general_dilated)


_in_training = functools.partial(convolve, least_work=_LEAST_WORK_IN_TRAINING)
