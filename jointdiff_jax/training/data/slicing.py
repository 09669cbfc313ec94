"""Choose the slices of a volume that are worth training on, and scale them."""

from collections.abc import Iterator, Sequence

import numpy as np

_MOST_ANISOTROPY = 1.3
_LEAST_PLANE_SIDE = 96
_LEAST_IMAGE_SIDE = 8
_LEAST_BRIGHTNESS = 0.2  # of a slice's tissue, against the volume's


def magnitude(values: np.ndarray) -> np.ndarray:
    """Float32 intensities; what is not finite, as outside a mask, counts as air."""
    if values.dtype.kind not in "buifc":
        raise ValueError(f"it holds {values.dtype}, not numbers")
    real = np.abs(values) if np.iscomplexobj(values) else values
    return np.nan_to_num(real.astype(np.float32), copy=False, posinf=0, neginf=0)


def unit_range(image: np.ndarray) -> np.ndarray | None:
    """An image (row, column) in [0, 1], or None if it is blank or tiny."""
    if min(image.shape) < _LEAST_IMAGE_SIDE or image.min() == image.max():
        return None
    # A few negative pixels are interpolation's undershoot; many mean that air is not at zero.
    floor = min(np.percentile(image, 1), 0) if image.min() < 0 else 0
    image = np.maximum(image - floor, 0)
    return image / image.max() if image.any() else None


def evenly_spaced(count: int, most: int) -> list[int]:
    if most == 1:
        return [count // 2]
    return np.unique(np.linspace(0, count - 1, most).astype(int)).tolist()


def volume_slices(volume: np.ndarray, spacing: Sequence[float], *, per_axis: int) -> Iterator[np.ndarray]:
    """Slices of a 3D volume in every plane that looks like a scan's, without those of noise alone."""
    brightest = np.percentile(volume[::3, ::3, ::3], 99.5)
    for axis in _slice_axes(volume.shape, spacing):
        for index in evenly_spaced(volume.shape[axis], per_axis):
            image = np.moveaxis(volume, axis, 0)[index]
            if np.percentile(image[::2, ::2], 97) > _LEAST_BRIGHTNESS * brightest:
                yield image


def _slice_axes(shape: Sequence[int], spacing: Sequence[float]) -> list[int]:
    def is_fine_plane(axis: int) -> bool:
        sides, steps = np.delete(shape, axis), np.delete(spacing, axis)
        return sides.min() >= _LEAST_PLANE_SIDE and steps.max() <= _MOST_ANISOTROPY * steps.min()

    coarsest = max(range(3), key=lambda axis: (shape[axis] == 1, spacing[axis], -shape[axis], axis))
    return [axis for axis in range(3) if is_fine_plane(axis)] or [coarsest]
