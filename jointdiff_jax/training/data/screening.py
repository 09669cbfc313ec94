"""Tell anatomy from what else an archive holds, and know an image again in another file."""

import numpy as np

from jointdiff_jax.identity import digest
from jointdiff_jax.io.arrays.domain import looks_like_kspace
from jointdiff_jax.training.data.slicing import magnitude

_FEWEST_LEVELS, _FLAT = 8, 0.8  # of labels: their number, or the share of pixels that equal the next
_SIGNED = 0.3  # the lowest value over the highest
_WRAPPED, _SMOOTH = 0.03, 0.25  # shares of neighbours in a phase image; noise alone has 0.25 and 0.1
_SIDE = 12


def _is_labels(image: np.ndarray) -> bool:
    inside = image[:, 1:] != image.min()
    is_flat = np.mean(np.diff(image)[inside] == 0) > _FLAT if inside.any() else False
    return bool((image == image.round()).all() and (is_flat or len(np.unique(image)) <= _FEWEST_LEVELS))


def _is_phase(image: np.ndarray) -> bool:
    """Air lies amid its values, or they wrap around between smooth parts."""
    low, high = image.min(), image.max()
    steps = np.abs(np.diff(image)) / (high - low)
    wraps = np.mean(steps > 0.5) > _WRAPPED and np.mean(np.abs(steps - 0.5) > 0.45) > _SMOOTH
    return bool(wraps or (-low > _SIGNED * abs(high) and abs(np.median(image[[0, -1]])) < -low / 4))


def what_else(image: np.ndarray) -> str:
    """What a plane (row, column) that is not blank shows; empty for anatomy."""
    if np.iscomplexobj(image):
        return "k-space, which needs --model fast" * looks_like_kspace(
            np.nan_to_num(image, posinf=0, neginf=0)
        )
    if _is_labels(values := magnitude(image)):
        return "a segmentation or a mask"
    return "a phase image, or a real or imaginary part" * _is_phase(values)


def likeness(image: np.ndarray) -> str:
    """The same for an image at any scale, and turned or mirrored: how its neighbouring blocks compare."""
    places = ((np.arange(size) + 0.5) / size * _SIDE - 0.5 for size in image.shape)
    rows, columns = (np.maximum(1 - np.abs(at - np.arange(_SIDE)[:, None]), 0) for at in places)
    blocks = rows @ image.astype(float) @ columns.T
    views = (np.rot90(view, turns) for view in (blocks, blocks.T) for turns in range(4))
    return min(digest(np.diff(view) > 1e-3 * blocks.max(), view > blocks.mean()) for view in views)
