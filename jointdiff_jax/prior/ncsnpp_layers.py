"""The layers of NCSN++. Features are (batch, row, column, channel)."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike

from jointdiff_jax.linear_algebra import pointwise
from jointdiff_jax.prior import fir

_EPSILON = 1e-6
_SLABS = 8
_LEAST_ROWS_TO_SPLIT = 128
_ZEROS = nnx.initializers.zeros
_GLOROT = nnx.initializers.glorot_uniform()

dense = functools.partial(nnx.Linear, kernel_init=_GLOROT)
_mixing = functools.partial(dense, dot_general=pointwise)  # of each pixel's channels
conv = functools.partial(nnx.Conv, kernel_size=(3, 3), kernel_init=_GLOROT)


def join(skip: jax.Array, branch: jax.Array) -> jax.Array:
    """A residual sum that keeps the variance."""
    return (skip + branch) * 0.5**0.5


class GroupNorm(nnx.Module):
    """Flax's GroupNorm, rearranged for speed: moments by channel, then one multiply-add for each value."""

    def __init__(self, width: int) -> None:
        self.groups = max(count for count in range(1, min(width // 4, 32) + 1) if width % count == 0)
        self.scale = nnx.Param(jnp.ones(width))
        self.bias = nnx.Param(jnp.zeros(width))

    def __call__(self, x: jax.Array) -> jax.Array:
        batch, rows, _, width = x.shape

        def group_mean(slabs: list[jax.Array]) -> jax.Array:
            values = functools.reduce(jnp.add, slabs) / len(slabs)
            by_group = values.mean(axis=(1, 2)).reshape(batch, self.groups, -1).mean(axis=-1)
            return by_group.repeat(width // self.groups, axis=-1)[:, None, None]

        precise = x.astype(jnp.float32)
        # Adding slabs of rows first is several times faster on a CPU than XLA's reduction of all of them.
        slabs = jnp.split(precise, math.gcd(rows, _SLABS) if rows >= _LEAST_ROWS_TO_SPLIT else 1, axis=1)
        mean = group_mean(slabs)
        variance = jnp.maximum(group_mean([slab**2 for slab in slabs]) - mean**2, 0)
        gain = self.scale[...][None, None, None] * jax.lax.rsqrt(variance + _EPSILON)
        return (precise * gain + (self.bias[...][None, None, None] - mean * gain)).astype(x.dtype)


class Block(nnx.Module):
    """The residual block of BigGAN, with a bias that depends on the noise level."""

    def __init__(
        self,
        before: int,
        after: int,
        *,
        embedding: int,
        resample: Callable[[jax.Array], jax.Array] | None = None,
        dtype: DTypeLike,
        rngs: nnx.Rngs,
    ) -> None:
        self.resample = resample
        self.first_norm = GroupNorm(before)
        self.first = conv(before, after, dtype=dtype, rngs=rngs)
        self.level = dense(embedding, after, dtype=dtype, rngs=rngs)
        self.second_norm = GroupNorm(after)
        self.second = conv(after, after, kernel_init=_ZEROS, dtype=dtype, rngs=rngs)
        self.shortcut = (
            _mixing(before, after, dtype=dtype, rngs=rngs) if resample or before != after else None
        )

    def __call__(self, x: jax.Array, embedding: jax.Array) -> jax.Array:
        branch = nnx.swish(self.first_norm(x))
        if self.resample:
            x, branch = self.resample(x), self.resample(branch)
        branch = self.first(branch) + self.level(embedding)[:, None, None]
        branch = self.second(nnx.swish(self.second_norm(branch)))
        return join(self.shortcut(x) if self.shortcut else x, branch)


class Attention(nnx.Module):
    """One head of self-attention over all pixels."""

    def __init__(self, width: int, *, dtype: DTypeLike, rngs: nnx.Rngs) -> None:
        small = nnx.initializers.variance_scaling(0.1, "fan_avg", "uniform")
        self.norm = GroupNorm(width)
        self.query, self.key, self.value = (
            _mixing(width, width, kernel_init=small, dtype=dtype, rngs=rngs) for _ in range(3)
        )
        self.out = _mixing(width, width, kernel_init=_ZEROS, dtype=dtype, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        normed, shape = self.norm(x), (len(x), -1, 1, x.shape[-1])  # (batch, pixel, head, channel)
        query, key, value = (layer(normed).reshape(shape) for layer in (self.query, self.key, self.value))
        return join(x, self.out(jax.nn.dot_product_attention(query, key, value).reshape(x.shape)))


class PyramidStep(nnx.Module):
    """A 3 x 3 convolution that halves the size, behind the FIR filter."""

    def __init__(self, before: int, after: int, *, dtype: DTypeLike, rngs: nnx.Rngs) -> None:
        self.conv = conv(before, after, strides=2, padding="VALID", dtype=dtype, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.conv(fir.blur(x, padding=2))
