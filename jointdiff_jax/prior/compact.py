"""The bundled prior's network: a small U-Net with no normalisation layers, so any image size works."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import ArrayLike, DTypeLike

from jointdiff_jax.linear_algebra import pointwise
from jointdiff_jax.prior.convolution import convolve
from jointdiff_jax.prior.guide import CONDITIONING, HIDDEN_MAPS, INPUT_MAPS, STEP_SHAPES, Guide

_IMAGE_SPREAD = 0.25
_DETAIL_SPREAD = 0.03
_EMBEDDING = 32
_conv = functools.partial(nnx.Conv, kernel_size=(3, 3), conv_general_dilated=convolve)
_linear = functools.partial(nnx.Linear, dot_general=pointwise)


def to_depth(x: jax.Array) -> jax.Array:
    """(batch, 2 h, 2 w, c) -> (batch, h, w, 4 c)."""
    batch, rows, columns, _ = x.shape
    x = x.reshape(batch, rows // 2, 2, columns // 2, 2, -1)
    return x.swapaxes(2, 3).reshape(batch, rows // 2, columns // 2, -1)


def to_space(x: jax.Array) -> jax.Array:
    """(batch, h, w, 4 c) -> (batch, 2 h, 2 w, c)."""
    batch, rows, columns, _ = x.shape
    x = x.reshape(batch, rows, columns, 2, 2, -1)
    return x.swapaxes(2, 3).reshape(batch, 2 * rows, 2 * columns, -1)


def _detail(x: jax.Array) -> jax.Array:
    """Each pixel of (batch, row, column, c) less the mean of its four neighbours."""
    p = jnp.pad(x, ((0, 0), (1, 1), (1, 1), (0, 0)), mode="edge")
    return x - (p[:, :-2, 1:-1] + p[:, 2:, 1:-1] + p[:, 1:-1, :-2] + p[:, 1:-1, 2:]) / 4


class _Block(nnx.Module):
    """Two convolutions around a scale and shift that depend on the noise level."""

    def __init__(self, width: int, dtype: DTypeLike, rngs: nnx.Rngs) -> None:
        zeros = nnx.initializers.zeros
        self.first = _conv(width, width, use_bias=False, dtype=dtype, rngs=rngs)
        self.modulation = nnx.Linear(_EMBEDDING, 2 * width, kernel_init=zeros, dtype=dtype, rngs=rngs)
        self.second = _conv(width, width, use_bias=False, kernel_init=zeros, dtype=dtype, rngs=rngs)

    def __call__(self, x: jax.Array, embedding: jax.Array) -> jax.Array:
        scale, shift = jnp.split(self.modulation(embedding)[:, None, None], 2, axis=-1)
        return x + self.second(nnx.silu(self.first(x) * (1 + scale) + shift))


class CompactNet(nnx.Module):
    """Denoises the real and imaginary part of an image together, preconditioned as in Karras et al. 2022.

    A real image is one whose imaginary part has no noise.
    """

    channels = 2
    avoids_convolutions = False  # inside a loop, a CPU is slow to find their gradients

    def __init__(
        self,
        *,
        widths: Sequence[int] = (48, 64, 96),
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        self.size_multiple = 2 ** len(widths)
        self.remat = remat
        pairs = list(zip(widths[:-1], widths[1:], strict=True))  # noqa: RUF007
        self.embed = nnx.Linear(3, _EMBEDDING, rngs=rngs)
        self.head = _conv(8 * self.channels, widths[0], dtype=dtype, rngs=rngs)
        self.encoder = nnx.List([_Block(width, dtype, rngs) for width in widths])
        self.down = nnx.List([_linear(4 * fine, coarse, dtype=dtype, rngs=rngs) for fine, coarse in pairs])
        self.up = nnx.List([_linear(coarse, 4 * fine, dtype=dtype, rngs=rngs) for fine, coarse in pairs])
        self.decoder = nnx.List([_Block(width, dtype, rngs) for width in widths])
        self.tail = _conv(
            widths[0], 4 * self.channels, kernel_init=nnx.initializers.zeros, dtype=dtype, rngs=rngs
        )

    def __call__(self, images: jax.Array, sigma: jax.Array) -> jax.Array:
        """Denoise images (batch, row, column, 2) whose noise levels are sigma (batch, 2)."""
        return self._run(images, sigma, 0.0, 0.0)[0]

    def guided(
        self, images: jax.Array, sigma: jax.Array, maps: jax.Array, conditioning: jax.Array, guide: Guide
    ) -> tuple[jax.Array, jax.Array]:
        """Denoise given maps (batch, row, column, INPUT_MAPS), and also give the next hidden state."""
        context = guide["context"][0] + conditioning @ guide["context"][1:]
        if self.avoids_convolutions:
            extra_features = pointwise(to_depth(maps), jnp.asarray(guide["hints"]))
        else:  # XLA would fuse that product with the making of the maps into a slow loop
            kernel, layout = jnp.reshape(guide["hints"], (2, 2, INPUT_MAPS, -1)), ("NHWC", "HWIO", "NHWC")
            extra_features = jax.lax.conv_general_dilated(
                maps, kernel, (2, 2), "VALID", dimension_numbers=layout
            )
        denoised, features = self._run(images, sigma, extra_features.astype(self.head.dtype), context)
        features = features.astype(images.dtype)
        return denoised, to_space(jnp.tanh(pointwise(features, jnp.asarray(guide["notes"]))))

    def guide_shapes(self) -> dict[str, tuple[int, ...]]:
        width = self.head.out_features
        return {
            "hints": (4 * INPUT_MAPS, width),
            "context": (1 + CONDITIONING, _EMBEDDING),
            "notes": (width, 4 * HIDDEN_MAPS),
            **STEP_SHAPES,
        }

    def _run(
        self, images: jax.Array, sigma: jax.Array, extra_features: ArrayLike, context: ArrayLike
    ) -> tuple[jax.Array, jax.Array]:
        level = jnp.log(sigma[:, 0] / 0.05) / 2
        is_complex = sigma[:, 1] / sigma[:, 0]
        embedding = nnx.silu(
            self.embed(jnp.stack([jnp.tanh(level), level / 2, is_complex], axis=-1)) + context
        )
        sigma = sigma[:, None, None]
        spread = jnp.hypot(sigma, _IMAGE_SPREAD)
        # Weak noise is a tiny part of the image; on its own scale the network learns it far sooner.
        detail = _detail(images) / jnp.hypot(sigma, _DETAIL_SPREAD)
        x = self.head(to_depth(jnp.concatenate([images / spread, detail], axis=-1))) + extra_features

        run = jax.checkpoint(_Block.__call__) if self.remat else _Block.__call__
        skips = []
        for block, down in zip(self.encoder, self.down, strict=False):
            skips.append(run(block, x, embedding))
            x = down(to_depth(skips[-1]))
        x = run(self.decoder[-1], run(self.encoder[-1], x, embedding), embedding)
        for index in reversed(range(len(skips))):
            x = run(self.decoder[index], skips[index] + to_space(self.up[index](x)), embedding)

        correction = to_space(self.tail(x)).astype(images.dtype)
        return images * (_IMAGE_SPREAD / spread) ** 2 + correction * sigma * _IMAGE_SPREAD / spread, x
