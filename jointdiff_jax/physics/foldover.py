"""Anatomy beyond the field of view, which a Cartesian scan folds back in from the opposite side.

On a canvas with margins, a folded pixel is two ordinary pixels, each under smooth coils.
"""

import jax
import jax.numpy as jnp
import numpy as np

Margins = tuple[int, int]

_TOUCHING = 0.2  # of the bright level
_ALIASING = 0.4  # what gaps near the centre of k-space can add to that, if all of it were gaps
_CORE = 2  # with a gap this near the centre, aliasing looks like fold-over and margins do harm
_ACROSS, _ALONG = 20.0, 6.0  # low-pass widths in k-space samples: sharp across an edge, smooth along it


def fold(canvas: jax.Array, margins: Margins) -> jax.Array:
    """(..., row + 2 m, column + 2 n) -> (..., row, column): each margin is added to the far side."""
    for axis, margin in zip((-2, -1), margins, strict=True):
        if margin:
            before, inside, after = jnp.split(canvas, [margin, canvas.shape[axis] - margin], axis)
            gap = jnp.zeros_like(jax.lax.slice_in_dim(inside, 2 * margin, None, axis=axis))
            canvas = inside + jnp.concatenate([after, gap, before], axis)
    return canvas


def extend(images: jax.Array, margins: Margins, mode: str = "wrap") -> jax.Array:
    """Pad images to the canvas. With "wrap" this is the adjoint of `fold`."""
    return jnp.pad(images, [(0, 0)] * (images.ndim - 2) + [(margin, margin) for margin in margins], mode=mode)


def field_of_view(canvas: jax.Array, margins: Margins) -> jax.Array:
    rows, columns = canvas.shape[-2:]
    return canvas[..., margins[0] : rows - margins[0], margins[1] : columns - margins[1]]


def touches_edges(kspace: np.ndarray) -> tuple[bool, bool]:
    """Whether anatomy reaches the first and last row, and column, judged from k-space (coil, row, column)."""
    offsets = [np.arange(size) - size // 2 for size in kspace.shape[1:]]
    kept = [np.abs(offset) <= 2.5 * _ACROSS for offset in offsets]
    centre = kspace[:, kept[0]][:, :, kept[1]].astype(np.complex128)
    along_rows, along_columns = offsets[0][kept[0], None], offsets[1][kept[1]]
    measured = np.asarray(centre.any(axis=0))
    if not measured[(np.abs(along_rows) <= _CORE) & (np.abs(along_columns) <= _CORE)].all():
        return False, False
    gaps = np.average(~measured, weights=np.exp(-(along_rows**2 + along_columns**2) / (2 * _ALONG**2)))

    def touches(axis: int, row_width: float, column_width: float) -> bool:
        window = np.exp(-((along_rows / row_width) ** 2 + (along_columns / column_width) ** 2) / 2)
        image = np.fft.fftshift(np.linalg.norm(np.fft.ifft2(centre * window), axis=0))
        edge = np.minimum(image.take(0, axis), image.take(-1, axis))
        return bool(edge.max() > (_TOUCHING + _ALIASING * gaps) * np.percentile(image, 99))

    return touches(0, _ACROSS, _ALONG), touches(1, _ALONG, _ACROSS)
