"""The linear part of the forward model: how a scan turns coil images into samples."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.fourier import (
    GRID_AXES,
    SHOT_AXES,
    CartesianFourier,
    Fourier,
    central_spectrum,
    centred_ifft,
    offsets_from_centre,
)
from jointdiff_jax.physics.masks import central_block

_DENSE_REACH = 6  # samples: off the grid, gridding is right this far out, and beyond only where W is 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Encoding:
    """E = F R, from coil images on a canvas to samples, with a weight W for each sample.

    R folds the canvas into the field of view, and F is the Fourier transform at the measured points. An
    encoding has the methods of a `Fourier` operator itself.
    """

    fourier: Fourier
    fold_over: FoldOver
    axes: tuple[str, str] = dataclasses.field(metadata={"static": True})  # of one coil's samples

    @classmethod
    def of(
        cls,
        fourier: Fourier,
        shape: tuple[int, ...],
        margins: tuple[float, float] = (0.0, 0.0),
        in_use: tuple[bool, bool] = (True, True),
    ) -> "Encoding":
        """For images of `shape`, with `margins` as shares of it. Only a Cartesian scan folds.

        A user's operator that does not name its axes is Cartesian if its samples have the image's shape.
        """
        rows, columns = shape[-2:]
        if (axes := getattr(fourier, "axes", None)) is None:
            samples = jax.eval_shape(fourier.forward, jax.ShapeDtypeStruct((1, rows, columns), jnp.complex64))
            axes = GRID_AXES if samples.shape == (1, rows, columns) else SHOT_AXES
        shares = margins if axes == GRID_AXES else (0.0, 0.0)
        return cls(fourier, FoldOver(np.array(in_use, np.float32), (rows, columns), shares), axes)

    @property
    def is_cartesian(self) -> bool:
        return self.axes == GRID_AXES

    @property
    def shape(self) -> tuple[int, int]:
        """Of the field of view."""
        return self.fold_over.shape

    @property
    def weights(self) -> jax.Array:
        return self.fourier.weights

    @property
    def mask(self) -> jax.Array:
        """True for each sample that was measured, along `axes`."""
        return jnp.broadcast_to(self.weights > 0, self.shape if self.is_cartesian else self.weights.shape)

    def forward(self, canvas: jax.Array) -> jax.Array:
        return self.fourier.forward(self.fold_over.forward(canvas))

    def adjoint(self, samples: jax.Array) -> jax.Array:
        return self.fold_over.adjoint(self.fourier.adjoint(samples))

    def normal(self, canvas: jax.Array) -> jax.Array:
        return self.fold_over.adjoint(self.fourier.normal(self.fold_over.forward(canvas)))

    def coverage(self, power: int = 1) -> jax.Array:
        return self.fourier.coverage(power)

    def coarse(self, zero_filled: Array, side: int, reach: int) -> tuple["Encoding", jax.Array]:
        """The same scan on a grid of `side` x `side`, with the samples up to `reach` from the centre.

        `zero_filled` is E* W y, which is also returned for the small grid, at the same brightness.
        """
        kspace = central_spectrum(self.fold_over.crop(jnp.asarray(zero_filled)), (side, side))
        shape, offsets = (kspace.shape[-2], kspace.shape[-1]), offsets_from_centre(kspace.shape)
        if self.is_cartesian:
            weights = jnp.broadcast_to(self.weights, self.shape)[central_block(self.shape, shape)]
        else:
            point = jnp.zeros(self.shape, jnp.complex64).at[central_block(self.shape, (1, 1))].set(1)
            weights = central_spectrum(self.normal(point), shape).real * math.sqrt(point.size)
        kept = (np.hypot(*offsets) <= _DENSE_REACH) | (jnp.abs(weights - 1) < 0.01)
        kept &= np.maximum(*map(np.abs, offsets)) <= reach
        # The pixels of both grids tile the same field of view, so their origins differ by part of a pixel.
        shift = sum(
            offset * ((1 - small % 2) / small - (1 - size % 2) / size) / 2
            for offset, small, size in zip(offsets, shape, self.shape, strict=True)
        )
        factor = np.exp(2j * np.pi * shift) * math.sqrt(math.prod(shape) / math.prod(self.shape))
        fold_over = dataclasses.replace(self.fold_over, shape=shape)
        return (
            Encoding(CartesianFourier(kept * jnp.maximum(weights, 0)), fold_over, GRID_AXES),
            fold_over.adjoint(centred_ifft(kept * kspace * factor.astype(np.complex64))),
        )
