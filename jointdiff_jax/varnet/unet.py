"""The U-Net of the variational network, for complex images."""

import jax
import jax.numpy as jnp
from flax import nnx

from jointdiff_jax.linear_algebra import pointwise

_SIZE_MULTIPLE = 16
_LEAK = 0.2


def _activated(x: jax.Array) -> jax.Array:
    """Instance normalisation of (batch, row, column, channel), then a leaky ReLU."""
    centred = x - x.mean((1, 2), keepdims=True)
    return nnx.leaky_relu(centred * jax.lax.rsqrt((centred**2).mean((1, 2), keepdims=True) + 1e-5), _LEAK)


class _Pair(nnx.Module):
    def __init__(self, before: int, after: int, rngs: nnx.Rngs) -> None:
        self.first = nnx.Conv(before, after, (3, 3), use_bias=False, rngs=rngs)
        self.second = nnx.Conv(after, after, (3, 3), use_bias=False, rngs=rngs)

    def __call__(self, x: jax.Array) -> jax.Array:
        return _activated(self.second(_activated(self.first(x))))


class UNet(nnx.Module):
    def __init__(self, width: int, levels: int, rngs: nnx.Rngs) -> None:
        widths = [width * 2**level for level in range(levels)]
        self.down = nnx.List([_Pair(*pair, rngs) for pair in zip([2, *widths], widths, strict=False)])
        self.bottom = _Pair(widths[-1], 2 * widths[-1], rngs)
        # A transposed convolution whose stride is its size gives each pixel a 2 x 2 block.
        self.grow = nnx.List(
            [
                nnx.Linear(2 * size, 4 * size, use_bias=False, dot_general=pointwise, rngs=rngs)
                for size in widths[::-1]
            ]
        )
        self.up = nnx.List([_Pair(2 * size, size, rngs) for size in widths[::-1]])
        self.out = nnx.Linear(width, 2, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def start_as_identity(self) -> None:
        """Four channels of the top level carry each part and its negative, which together outlast a ReLU."""
        width = self.out.in_features
        spread = jnp.array([[1.0, -1, 0, 0], [0, 0, 1, -1]], jnp.float32)[:, :width]
        rejoin = spread.T / (1 + _LEAK)
        carriers = len(rejoin)
        for conv, first, weights in (
            (self.down[0].first, 0, spread),
            (self.down[0].second, 0, rejoin @ spread),
            (self.up[-1].first, width, rejoin @ spread),  # the skip connection follows the grown channels
            (self.up[-1].second, 0, rejoin @ spread),
        ):
            kernel = conv.kernel[...].at[..., :carriers].set(0)
            conv.kernel[...] = kernel.at[1, 1, first : first + len(weights), :carriers].set(weights)
        self.out.kernel[...] = self.out.kernel[...].at[:carriers].set(rejoin)

    def __call__(self, images: jax.Array) -> jax.Array:
        """Complex (batch, row, column), at any scale."""
        parts = jnp.stack([images.real, images.imag], axis=-1)
        mean = parts.mean((1, 2), keepdims=True)
        deviation = jnp.sqrt(parts.var((1, 2), keepdims=True, ddof=1) + 1e-30)
        extra = [-size % _SIZE_MULTIPLE for size in images.shape[1:]]
        x = jnp.pad((parts - mean) / deviation, [(0, 0), *((n // 2, n - n // 2) for n in extra), (0, 0)])
        x = self._unet(x)[:, extra[0] // 2 :, extra[1] // 2 :][:, : images.shape[1], : images.shape[2]]
        x = x * deviation + mean
        return jax.lax.complex(x[..., 0], x[..., 1])

    def _unet(self, x: jax.Array) -> jax.Array:
        skips = []
        for pair in self.down:
            skips.append(pair(x))
            batch, rows, columns, width = skips[-1].shape
            even = skips[-1][:, : rows - rows % 2, : columns - columns % 2]
            x = even.reshape(batch, rows // 2, 2, columns // 2, 2, width).mean((2, 4))
        x = self.bottom(x)
        for grow, pair, skip in zip(self.grow, self.up, skips[::-1], strict=True):
            batch, rows, columns, _ = x.shape
            x = grow(x).reshape(batch, rows, columns, 2, 2, -1).swapaxes(2, 3)
            x = _activated(x.reshape(batch, 2 * rows, 2 * columns, -1))
            x = jnp.pad(x, ((0, 0), (0, skip.shape[1] % 2), (0, skip.shape[2] % 2), (0, 0)), mode="reflect")
            x = pair(jnp.concatenate([x, skip], axis=-1))
        return self.out(x)
