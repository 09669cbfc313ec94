"""Anatomy beyond the field of view, which a Cartesian scan folds back in from the opposite side.

On a canvas with margins, a folded pixel is two ordinary pixels, each under smooth coils.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array, static
from jointdiff_jax.physics.fourier import (
    CartesianFourier,
    central_spectrum,
    centred_ifft,
    offsets_from_centre,
    transfer_function,
    waves,
)
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.operator import Operator

WIDEST_MARGIN = 0.25
_DENSE_REACH = 6  # samples: off the grid, gridding is right this far out, and beyond only where W is 1

_TOUCHING = 0.2  # of the bright level
_ALIASING = 0.4  # what gaps near the centre of k-space can add to that, if all of it were gaps
_ABOVE_NOISE = 3.0  # or a slice of air would touch every edge
_CORE = 5  # with a gap in a centre this wide, aliasing looks like fold-over and margins do harm
_ACROSS, _ALONG = 20.0, 6.0  # low-pass widths in k-space samples: sharp across an edge, smooth along it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FoldOver(Operator):
    """An operator for images on a canvas (..., row + 2 m, column + 2 n), which folds into its field of view.

    All slices of a scan have the same margins, so that one program serves them. A slice that needs no margin
    along an axis leaves it out of the data fit.
    """

    inner: Operator
    in_use: Array  # (2,): 1 or 0, for the margins along rows and along columns
    shape: tuple[int, int] = static()  # of the field of view
    shares: tuple[float, float] = static()  # each margin over that

    @classmethod
    def of(
        cls, inner: Operator, shape: tuple[int, ...], shares: tuple = (0.0, 0.0), in_use: tuple = (True, True)
    ) -> "FoldOver":
        """Only a Cartesian scan folds."""
        shares = shares if getattr(inner, "is_cartesian", False) else (0.0, 0.0)
        return cls(inner, np.array(in_use, np.float32), (shape[-2], shape[-1]), shares)

    @property
    def is_cartesian(self) -> bool:
        return getattr(self.inner, "is_cartesian", False)

    @property
    def weights(self) -> Array:
        return self.inner.weights

    @property
    def mask(self) -> jax.Array:
        """True for each of a coil's samples that was measured."""
        return jnp.broadcast_to(self.weights > 0, self.shape if self.is_cartesian else self.weights.shape)

    def with_mask(self, mask: Array) -> "FoldOver":
        """The same canvas, for another Cartesian scan."""
        return dataclasses.replace(self, inner=CartesianFourier(mask))

    def forward(self, images: jax.Array) -> jax.Array:
        return self.inner.forward(self.fold(images))

    def adjoint(self, samples: jax.Array) -> jax.Array:
        return self.unfold(self.inner.adjoint(samples))

    def normal(self, images: jax.Array) -> jax.Array:
        return self.unfold(self.inner.normal(self.fold(images)))

    def coverage(self, power: int = 1) -> jax.Array:
        return self.inner.coverage(power)

    @property
    def margins(self) -> tuple[int, int]:
        """m and n, in pixels."""
        rows, columns = np.minimum(self.shares, WIDEST_MARGIN) * self.shape
        return 4 * round(rows / 4), 4 * round(columns / 4)

    @property
    def is_in_use(self) -> jax.Array:
        # With no empty array on the way, since one inside `shard_map` crashes the compiler of jax 0.11.
        return ((jnp.asarray(self.in_use) > 0) & (np.array(self.margins) > 0)).any()

    def _without_idle_margins(self, canvas: jax.Array) -> jax.Array:
        for axis, (size, margin) in enumerate(zip(self.shape, self.margins, strict=True)):
            if margin:
                weights = jnp.where(np.pad(np.ones(size, bool), margin), 1, self.in_use[axis])
                canvas *= jnp.expand_dims(weights, 1 - axis)
        return canvas

    def fold(self, canvas: jax.Array) -> jax.Array:
        """Each margin is added to the far side."""
        canvas = self._without_idle_margins(canvas)
        for axis, margin in zip((-2, -1), self.margins, strict=True):
            if margin:
                before, inside, after = jnp.split(canvas, [margin, canvas.shape[axis] - margin], axis)
                gap = jnp.zeros_like(jax.lax.slice_in_dim(inside, 2 * margin, None, axis=axis))
                canvas = inside + jnp.concatenate([after, gap, before], axis)
        return canvas

    def unfold(self, images: jax.Array) -> jax.Array:
        """The adjoint of `fold`."""
        return self._without_idle_margins(self.pad(images, "wrap"))

    def pad(self, images: jax.Array, mode: str = "constant") -> jax.Array:
        widths = [(0, 0)] * (images.ndim - 2) + [(margin, margin) for margin in self.margins]
        return jnp.pad(images, widths, mode=mode) if any(self.margins) else images

    def crop(self, canvas: jax.Array) -> jax.Array:
        return canvas[..., *central_block(canvas.shape[-2:], self.shape)]

    def coarse(self, zero_filled: jax.Array, side: int, reach: int) -> tuple["FoldOver", jax.Array]:
        """The same scan on a grid of `side` x `side`, with the samples up to `reach` from the centre.

        `zero_filled` is E* W y, which is also returned for the small grid, at the same brightness.
        """
        kspace = central_spectrum(self.crop(zero_filled), (side, side))
        shape, offsets = (kspace.shape[-2], kspace.shape[-1]), offsets_from_centre(kspace.shape)
        if self.is_cartesian:
            weights = jnp.broadcast_to(self.weights, self.shape)[central_block(self.shape, shape)]
        else:
            weights = transfer_function(self, self.shape, shape)
        kept = (np.hypot(*offsets) <= _DENSE_REACH) | (jnp.abs(weights - 1) < 0.01)
        kept &= np.maximum(*map(np.abs, offsets)) <= reach
        # The pixels of both grids tile the same field of view, so their origins differ by part of a pixel.
        shift = sum(
            offset * ((1 - small % 2) / small - (1 - size % 2) / size) / 2
            for offset, small, size in zip(offsets, shape, self.shape, strict=True)
        )
        factor = np.exp(2j * np.pi * shift) * math.sqrt(math.prod(shape) / math.prod(self.shape))
        small = dataclasses.replace(self.with_mask(kept * jnp.maximum(weights, 0)), shape=shape)
        return small, small.unfold(centred_ifft(kept * kspace * factor.astype(np.complex64)))


def touches_edges(kspace: np.ndarray, noise_level: float = 0.0) -> tuple[bool, bool]:
    """Whether anatomy reaches the first and last row, and column, judged from k-space (coil, row, column)."""
    centre = kspace[:, *central_block(kspace.shape[1:], (5 * int(_ACROSS) + 1,) * 2)]
    measured, (rows, columns) = np.asarray(centre.any(0)), offsets_from_centre(centre.shape)
    if not measured[central_block(measured.shape, (_CORE, _CORE))].all():
        return False, False
    gaps = np.average(~measured, weights=np.exp(-(rows**2 + columns**2) / (2 * _ALONG**2)))
    peak = float(np.abs(centre).max())
    centre = (centre * (1 / peak)).astype(np.complex64, copy=False)

    def touches(axis: int, *widths: float) -> bool:
        # Across skipped lines, detail is aliasing. The centre alone has little, and so shows a faint speck.
        lines = np.flatnonzero(measured.any(1 - axis))
        skips = np.ptp(lines) >= len(lines) and measured.sum() == len(lines) * measured.any(axis).sum()
        widths, least = (widths[::-1], _TOUCHING / 2) if skips else (widths, _TOUCHING)
        reach = central_block(measured.shape, tuple(8 * int(width) + 1 for width in widths))
        down, across = (
            waves(near := offsets[part], len(offsets))
            * np.exp(-((near[:, None] / width) ** 2) / 2, dtype="f4")
            for offsets, part, width in zip((rows[:, 0], columns), reach, widths, strict=True)
        )
        image = np.linalg.norm(down.T @ centre[:, *reach] @ across, axis=0)
        noise = np.sqrt(len(centre) * np.abs(down[:, 0]) ** 2 @ measured[reach] @ np.abs(across[:, 0]) ** 2)
        edge = np.minimum(image.take(0, axis), image.take(-1, axis)).max()
        bright = (least + _ALIASING * gaps) * np.percentile(image, 99)
        return bool(edge > max(bright, _ABOVE_NOISE * noise * noise_level / peak))

    return touches(0, _ACROSS, _ALONG), touches(1, _ALONG, _ACROSS)
