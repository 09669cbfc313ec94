"""The paper's network: NCSN++ of Song et al. 2021, with 11,951,041 parameters at its defaults."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import DTypeLike

from jointdiff_jax.prior import fir
from jointdiff_jax.prior.ncsnpp_layers import Attention, Block, GroupNorm, PyramidStep, conv, dense, join

_FOURIER_SCALE = 16


class NCSNpp(nnx.Module):
    """A U-Net with one level for each of `widths`, and `blocks` blocks a level going down."""

    channels = 1

    def __init__(
        self,
        *,
        widths: Sequence[int] = (64, 64, 128, 128),
        blocks: int = 4,
        dtype: DTypeLike = jnp.float32,
        remat: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        self.size_multiple = 2 ** (len(widths) - 1)
        self.remat = remat
        base = widths[0]
        block = functools.partial(Block, embedding=4 * base, dtype=dtype, rngs=rngs)
        self.frequencies = nnx.Variable(_FOURIER_SCALE * jax.random.normal(rngs.params(), (base,)))  # fixed
        self.first_embed = dense(2 * base, 4 * base, rngs=rngs)
        self.second_embed = dense(4 * base, 4 * base, rngs=rngs)
        self.head = conv(self.channels, base, dtype=dtype, rngs=rngs)

        self.encoder: nnx.List[nnx.List[Block]] = nnx.List([])
        self.down: nnx.List[Block] = nnx.List([])
        self.pyramid: nnx.List[PyramidStep] = nnx.List([])
        skips = [base]  # the width of each
        for level, width in enumerate(widths):
            self.encoder.append(nnx.List([block(n, width) for n in [skips[-1], *[width] * (blocks - 1)]]))
            skips += [width] * blocks
            if level < len(widths) - 1:
                self.down.append(block(width, width, resample=fir.downsample))
                self.pyramid.append(
                    PyramidStep([self.channels, *widths][level], width, dtype=dtype, rngs=rngs)
                )
                skips.append(width)

        self.before_attention = block(widths[-1], widths[-1])
        self.attention = Attention(widths[-1], dtype=dtype, rngs=rngs)
        self.after_attention = block(widths[-1], widths[-1])

        self.decoder: nnx.List[nnx.List[Block]] = nnx.List([])  # from the coarsest level
        self.up: nnx.List[Block] = nnx.List([])
        arriving = widths[-1]
        for width in reversed(widths):
            inputs = [n + skips.pop() for n in [arriving, *[width] * blocks]]
            self.decoder.append(nnx.List([block(n, width) for n in inputs]))
            if skips:
                self.up.append(block(width, width, resample=fir.upsample))
            arriving = width

        self.norm = GroupNorm(base)
        # Always float32: its rounding error is multiplied by sigma, which reaches hundreds.
        self.tail = conv(base, self.channels, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(self, images: jax.Array, sigma: jax.Array) -> jax.Array:
        """Denoise images (batch, row, column, 1) whose noise levels are sigma (batch, 1)."""
        angles = 2 * jnp.pi * jnp.log(sigma) * jax.lax.stop_gradient(self.frequencies[...])[None]
        features = jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], axis=-1)
        embedding = nnx.swish(self.second_embed(nnx.swish(self.first_embed(features))))
        run = jax.checkpoint(Block.__call__) if self.remat else Block.__call__

        pyramid = 2 * images - 1
        skips = [self.head(pyramid)]
        for level, blocks in enumerate(self.encoder):
            for block in blocks:
                skips.append(run(block, skips[-1], embedding))
            if level < len(self.down):
                pyramid = join(self.pyramid[level](pyramid), run(self.down[level], skips[-1], embedding))
                skips.append(pyramid)

        x = self.attention(run(self.before_attention, skips[-1], embedding))
        x = run(self.after_attention, x, embedding)

        for level, blocks in enumerate(self.decoder):
            for block in blocks:
                x = run(block, jnp.concatenate([x, skips.pop()], axis=-1), embedding)
            if level < len(self.up):
                x = run(self.up[level], x, embedding)

        # The score is this output over sigma, and the denoised image is x + sigma^2 score.
        return images + sigma[:, None, None] * self.tail(nnx.swish(self.norm(x.astype(images.dtype))))
