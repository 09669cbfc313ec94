"""Sensitivities from the centre lines, then cascades of k <- k - eta M (k - measured) - F S U(S* F* k)."""

import json
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.model import rss, unit_rss
from jointdiff_jax.varnet.unet import UNet


def _centre(line: jax.Array) -> jax.Array:
    """Of a line of the mask, the widest run of samples that lies evenly around the middle."""
    size = len(line)
    sides = (jnp.append(side, 0).argmin() for side in (line[: size // 2][::-1], line[size // 2 :]))
    count = jnp.where(line.all(), size, jnp.maximum(2 * jnp.minimum(*sides), 1))
    place = jnp.arange(size) - (size - count + 1) // 2
    return (place >= 0) & (place < count)


class _Cascade(nnx.Module):
    def __init__(self, width: int, levels: int, rngs: nnx.Rngs) -> None:
        self.unet = UNet(width, levels, rngs)
        self.data_weight = nnx.Param(jnp.ones(1))


class VarNet(nnx.Module):
    """A pytree: pass it to jitted functions as an argument. The default sizes are fastMRI's."""

    def __init__(
        self,
        *,
        cascades: int = 12,
        width: int = 18,
        levels: int = 4,
        coil_width: int = 8,
        coil_levels: int = 4,
        card: str = "{}",
        rngs: nnx.Rngs,
    ) -> None:
        self._card = card
        self.coil_unet = UNet(coil_width, coil_levels, rngs)
        self.coil_unet.start_as_identity()  # so that training begins with the blurred coil images as maps
        self.cascades = nnx.List([_Cascade(width, levels, rngs) for _ in range(cascades)])

    @property
    def architecture(self) -> dict[str, Any]:
        sizes: dict[str, Any] = {"name": "varnet", "cascades": len(self.cascades)}
        for prefix, unet in (("", self.cascades[0].unet), ("coil_", self.coil_unet)):
            sizes |= {f"{prefix}width": unet.out.in_features, f"{prefix}levels": len(unet.down)}
        return sizes

    @property
    def card(self) -> dict[str, Any]:
        return json.loads(self._card)

    def __call__(self, kspace: Array, mask: Array) -> jax.Array:
        """The image (row, column) of one slice (coil, row, column), whose mask broadcasts to the image."""
        return rss(self.coil_images(kspace, mask)[0])

    def coil_images(self, kspace: Array, mask: Array, *, unroll: bool = False) -> tuple[jax.Array, jax.Array]:
        """The coil images and the sensitivities. `unroll` makes gradients quick on a CPU."""
        kept = jnp.broadcast_to(mask, kspace.shape[1:]) != 0
        measured, (rows, columns) = kept * kspace, kept.shape
        along_rows, along_columns = kept[:, columns // 2], kept[rows // 2]
        # Whole columns count as a whole, also where a partial echo or padding shortens them.
        is_lines = (kept == jnp.outer(along_rows, along_columns)).all() & (jnp.diff(along_rows).sum() <= 2)
        centre = jnp.outer(is_lines | _centre(along_rows), _centre(along_columns))
        sensitivities = unit_rss(self.coil_unet(centred_ifft(measured * centre)))

        def refine(kspace: jax.Array, cascade: _Cascade) -> tuple[jax.Array, None]:
            image = (sensitivities.conj() * centred_ifft(kspace)).sum(0, keepdims=True)
            learnt = centred_fft(sensitivities * cascade.unet(image))
            return kspace - cascade.data_weight[...] * kept * (kspace - measured) - learnt, None

        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.cascades)
        return centred_ifft(jax.lax.scan(refine, measured, stacked, unroll=unroll)[0]), sensitivities
