"""Predict missing samples from their measured neighbours in all coils, as GRAPPA does, for any mask.

The prediction is the conditional mean under the covariance of a fully sampled block's patches.
All k-space here is (coil, row, column), on the host.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jointdiff_jax.physics.masks import line_steps

_RIDGE = 1e-5  # of a sample's mean power
_ALONG, _MOST_ACROSS = 5, 13  # a window's size along a fully sampled axis, and across the widest gaps
_ABOVE_NOISE = 1.5  # what a component of a residual must exceed to count as more than noise
_FEWEST_USES = 32  # samples with one arrangement of neighbours, for the components of a residual to be judged
Window = tuple[int, int]


def _window_for(mask: np.ndarray, block: tuple[int, ...]) -> Window:
    """Wide enough to span the mask's usual gap along each axis, and at most half of the block."""

    def side(axis: int) -> int:
        gaps = line_steps(mask, axis)
        gap = int(np.median(gaps)) if gaps.size else 1
        wanted = _ALONG if gap == 1 else min(max(2 * gap + 1, 7), _MOST_ACROSS)
        return min(wanted, block[axis] // 2 | 1)

    return side(0), side(1)


def _patches(values: np.ndarray, window: Window) -> np.ndarray:
    """(..., row, column) -> a view (row, column, ..., window rows, window columns), zero beyond the edge."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(side // 2, side // 2) for side in window])
    return np.moveaxis(sliding_window_view(padded, window, (-2, -1)), (-4, -3), (0, 1))


def _covariance(block: np.ndarray, window: Window) -> np.ndarray:
    """Of the patches of `block` that were measured whole, with a mean diagonal of 1."""
    whole = _patches(np.asarray(block.any(0)), window).all((-2, -1))
    patches = _patches(block.astype(complex), window)[whole].reshape(-1, len(block) * window[0] * window[1])
    covariance = patches.T @ patches.conj()
    return covariance / (np.trace(covariance).real / len(covariance) or 1)


def _neighbourhoods(mask: np.ndarray, wanted: np.ndarray, window: Window) -> Iterator[tuple[np.ndarray, ...]]:
    """Each arrangement of measured neighbours, with the rows and columns of the samples that have it."""
    rows, columns = np.nonzero(wanted & ~mask)
    measured = _patches(mask, window)[rows, columns].reshape(len(rows), window[0] * window[1])
    packed = np.packbits(measured, axis=1)
    _, firsts, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
    for kind, first in enumerate(firsts):
        if measured[first].any():
            yield measured[first], rows[kinds == kind], columns[kinds == kind]


def predict(
    kspace: np.ndarray,
    wanted: np.ndarray,
    block: np.ndarray,
    *,
    is_residual: bool = False,
    ridge: float = _RIDGE,
) -> np.ndarray:
    """The missing samples among `wanted` (row, column), and zeros elsewhere.

    A residual is mostly noise, which a kernel would amplify. Of one, only the components that stand out
    are passed on.
    """
    mask = np.asarray(kspace.any(0))
    window = _window_for(mask, block.shape[1:])
    fewest = _FEWEST_USES if is_residual else 0
    groups = [group for group in _neighbourhoods(mask, wanted, window) if len(group[1]) > fewest]
    predicted = np.zeros_like(kspace)
    if not groups:
        return predicted
    covariance, patches = _covariance(block, window), _patches(kspace, window)
    centres = np.arange(len(covariance)).reshape(len(kspace), -1)[:, window[0] * window[1] // 2]
    for measured, rows, columns in groups:
        sources = np.flatnonzero(np.tile(measured, len(kspace)))
        powers, directions = np.linalg.eigh(covariance[np.ix_(sources, sources)])
        offsets = np.unravel_index(sources, (len(kspace), *window))
        components = patches[rows[:, None], columns[:, None], *offsets] @ directions.conj()
        gains = 1 / (powers + ridge)
        if is_residual:
            found = np.mean(np.abs(components) ** 2, axis=0)
            noise = np.median(found[: len(found) // 4 + 1])  # the block has no signal in these directions
            gains *= 1 - np.minimum(_ABOVE_NOISE * noise / np.maximum(found, 1e-300), 1)
        predicted[:, rows, columns] = (
            covariance[np.ix_(centres, sources)] @ directions * gains
        ) @ components.T
    return predicted
