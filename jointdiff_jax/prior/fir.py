"""Resampling by two with the separable kernel (1, 3, 3, 1), and zeros beyond the edge.

Written as sums of shifted slices, which XLA fuses; as depthwise convolutions they are slow on a CPU.
All arrays are (batch, row, column, channel).
"""

import jax
import jax.numpy as jnp

_IMAGE_AXES = (1, 2)


def _shifts(x: jax.Array, axis: int, *, count: int, padding: int, stride: int = 1) -> list[jax.Array]:
    padded = jnp.pad(x, [(padding, padding) if at == axis else (0, 0) for at in range(x.ndim)])
    length = padded.shape[axis] - count + 1
    return [jax.lax.slice_in_dim(padded, start, start + length, stride, axis) for start in range(count)]


def blur(x: jax.Array, *, padding: int, stride: int = 1) -> jax.Array:
    for axis in _IMAGE_AXES:
        first, second, third, fourth = _shifts(x, axis, count=4, padding=padding, stride=stride)
        x = (first + fourth + 3 * (second + third)) / 8
    return x


def downsample(x: jax.Array) -> jax.Array:
    return blur(x, padding=1, stride=2)


def upsample(x: jax.Array) -> jax.Array:
    for axis in _IMAGE_AXES:
        before, here, after = _shifts(x, axis, count=3, padding=1)
        pairs = jnp.stack([3 * here + before, 3 * here + after], axis=axis + 1) / 4
        x = jax.lax.collapse(pairs, axis, axis + 2)
    return x
