"""Predict missing samples from their measured neighbours in all coils, as GRAPPA does.

The prediction is the conditional mean under the covariance of a fully sampled block's patches. All k-space
here is (coil, row, column). `predict` takes any mask, on the host. `predict_residual` takes regular lines,
whose kernels have a fixed shape, and so can run inside a compiled program.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jointdiff_jax.linear_algebra import eigh, matmul
from jointdiff_jax.physics.masks import line_steps
from jointdiff_jax.physics.model import energy, quantile

_RIDGE, _RESIDUAL_RIDGE = 1e-5, 1e-3  # of a sample's mean power
_ALONG, _MOST_ACROSS = 5, 13  # a window's size along a fully sampled axis, and across the widest gaps
_ABOVE_NOISE = 1.5  # what a component of a residual must exceed to count as more than noise
_WIDEST_STEP = 4
Size = tuple[int, int]


class Lattice(NamedTuple):
    """Every `step`th row (axis 0) or column (axis 1) was measured."""

    axis: int
    step: int


def _window_for(mask: np.ndarray, block: tuple[int, ...]) -> Size:
    """Wide enough to span the mask's usual gap along each axis, and at most half of the block."""

    def side(axis: int) -> int:
        gaps = line_steps(mask, axis)
        gap = int(np.median(gaps)) if gaps.size else 1
        wanted = _ALONG if gap == 1 else min(max(2 * gap + 1, 7), _MOST_ACROSS)
        return min(wanted, block[axis] // 2 | 1)

    return side(0), side(1)


def patches_of(values: np.ndarray, window: Size) -> np.ndarray:
    """(..., row, column) -> a view (row, column, ..., window rows, window columns), zero beyond the edge."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 2) + [(side // 2, side // 2) for side in window])
    return np.moveaxis(sliding_window_view(padded, window, (-2, -1)), (-4, -3), (0, 1))


def patch_covariance(block: np.ndarray, window: Size) -> np.ndarray:
    """Of the patches of `block` that were measured whole, with a mean diagonal of 1."""
    whole = patches_of(np.asarray(block.any(0)), window).all((-2, -1))
    patches = patches_of(block.astype(complex), window)[whole].reshape(-1, len(block) * window[0] * window[1])
    covariance = patches.T @ patches.conj()
    return covariance / (np.trace(covariance).real / len(covariance) or 1)


def neighbourhoods(mask: np.ndarray, wanted: np.ndarray, window: Size) -> Iterator[tuple[np.ndarray, ...]]:
    """Each arrangement of measured neighbours, with the rows and columns of the samples that have it."""
    rows, columns = np.nonzero(wanted & ~mask)
    measured = patches_of(mask, window)[rows, columns].reshape(len(rows), window[0] * window[1])
    packed = np.packbits(measured, axis=1)
    _, firsts, kinds = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), True, True)
    for kind, first in enumerate(firsts):
        if measured[first].any():
            yield measured[first], rows[kinds == kind], columns[kinds == kind]


def predict(
    kspace: np.ndarray, wanted: np.ndarray, block: np.ndarray, *, ridge: float = _RIDGE
) -> np.ndarray:
    """The missing samples among `wanted` (row, column), and zeros elsewhere."""
    mask = np.asarray(kspace.any(0))
    window = _window_for(mask, block.shape[1:])
    covariance, patches = patch_covariance(block, window), patches_of(kspace, window)
    centres = np.arange(len(covariance)).reshape(len(kspace), -1)[:, window[0] * window[1] // 2]
    predicted = np.zeros_like(kspace)
    for measured, rows, columns in neighbourhoods(mask, wanted, window):
        sources = np.flatnonzero(np.tile(measured, len(kspace)))
        among_sources = covariance[np.ix_(sources, sources)] + ridge * np.eye(len(sources))
        kernel = np.linalg.solve(among_sources, covariance[np.ix_(sources, centres)]).conj().T
        offsets = np.unravel_index(sources, (len(kspace), *window))
        predicted[:, rows, columns] = kernel @ patches[rows[:, None], columns[:, None], *offsets].T
    return predicted


def lattice_of(mask: np.ndarray) -> Lattice | None:
    """If whole lines are missing, and nearly all gaps between measured ones are alike and narrow."""
    if mask.sum() > 0.99 * mask.any(0).sum() * mask.any(1).sum():
        for axis in (0, 1):
            gaps, along = (steps[steps > 1] for steps in (line_steps(mask, axis), line_steps(mask, 1 - axis)))
            if (
                gaps.size
                and not along.size
                and gaps.max() <= _WIDEST_STEP
                and np.mean(gaps == gaps.max()) > 0.8
            ):
                return Lattice(axis, int(gaps.max())) if min(mask.shape) > 3 * _WIDEST_STEP else None
    return None


def _along_rows(lines: jax.Array, stride: int = 1) -> jax.Array:
    """(source, row, column) -> (tap and source, n): each sample with its neighbours in the rows around it."""
    taps = [lines[:, tap : lines.shape[1] - _ALONG + 1 + tap : stride] for tap in range(_ALONG)]
    return jnp.concatenate(taps).reshape(_ALONG * len(lines), -1)


def _columns_at(kspace: jax.Array, offsets: np.ndarray, starts: np.ndarray | jax.Array) -> jax.Array:
    """(offset and coil, row, start): the columns at these offsets from each start; zeros beyond the edge."""
    taken = kspace.at[:, :, offsets[:, None] + starts].get(mode="fill", fill_value=0)
    return jnp.moveaxis(taken, 2, 0).reshape(-1, kspace.shape[1], len(starts))


def _residual_columns(
    residual: jax.Array, block: jax.Array, starts: jax.Array, sources: np.ndarray, targets: np.ndarray
) -> jax.Array:
    """(coil, row, target, start): from the columns at `sources` from each start to those at `targets`.

    A residual is mostly noise, which a kernel would amplify. So its patches are split into the principal
    components of the block's, and only those that stand out from the noise are passed on.
    """
    (coils, rows, _), rim = residual.shape, _ALONG // 2
    in_block = np.arange(-min(0, *targets), block.shape[2] - max(*sources, *targets))
    known = _along_rows(_columns_at(block, sources, in_block))
    unknown = _columns_at(block, targets, in_block)[:, rim:-rim].reshape(len(targets) * coils, -1)
    known *= (
        jnp.concatenate([known, unknown]).reshape(-1, coils, known.shape[1]).any(1).all(0)
    )  # measured whole
    powers, directions = eigh(matmul(known, known.conj().T))

    columns = jnp.pad(_columns_at(residual, sources, starts), ((0, 0), (rim, rim), (0, 0)))
    some_patches = _along_rows(jax.lax.stop_gradient(columns), 1 + rows // 128)
    found = energy(matmul(directions.conj().T, some_patches)).mean(1)
    noise = quantile(found[: len(found) // 4 + 1], 0.5)  # the block has no signal in these directions
    gains = 1 - jnp.minimum(_ABOVE_NOISE * noise / jnp.maximum(found, 1e-30), 1)
    gains /= jnp.maximum(powers + _RESIDUAL_RIDGE * powers.mean(), 1e-20)
    kernel = matmul(matmul(matmul(unknown, known.conj().T), directions) * gains, directions.conj().T)
    predicted = sum(
        jnp.tensordot(weights, columns[:, tap : tap + rows], 1, precision="highest")
        for tap, weights in enumerate(jnp.split(kernel, _ALONG, 1))
    )
    return jnp.moveaxis(jnp.reshape(predicted, (len(targets), coils, rows, -1)), 0, 2)


def predict_residual(residual: jax.Array, mask: jax.Array, block: jax.Array, lattice: Lattice) -> jax.Array:
    """The samples between regular lines of a residual and just beyond the outermost, and zeros elsewhere."""
    if lattice.axis == 0:
        return predict_residual(residual.mT, mask.mT, block.mT, lattice._replace(axis=1)).mT
    lines, size, step = mask.any(0), mask.shape[1], lattice.step
    inside = np.arange(1, step)
    following = jnp.append(lines, jnp.zeros(step, bool))[np.arange(size) + np.arange(1, step + 1)[:, None]]
    gaps = jnp.flatnonzero(lines & ~following[:-1].any(0) & following[-1], size=size // step, fill_value=size)
    outermost = jnp.stack([lines.argmax(), size - 1 - lines[::-1].argmax()])
    missing, residual, block = jnp.zeros_like(residual), residual * mask, jax.lax.stop_gradient(block)
    for starts, sources, targets in ((outermost, [0], np.append(-inside, inside)), (gaps, [0, step], inside)):
        predicted = _residual_columns(residual, block, starts, np.array(sources), targets)
        places = missing.at[:, :, targets[:, None] + starts]
        missing = places.set(predicted, mode="drop", wrap_negative_indices=False)
    return missing * (mask.any(1, keepdims=True) & ~mask)
