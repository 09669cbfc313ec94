"""Zero-padded borders of k-space, which are neither measured nor to be filled in."""

import numpy as np

Span = tuple[int, int]  # [first, end) of the acquired lines

_FEWEST_LINES = 16
_BY_CHANCE = 1e-6


def support_of(shape: tuple[int, int], rows: Span | None, columns: Span | None) -> np.ndarray | None:
    """bool (row, column), False on the padding around these spans; None if there is none.

    A margin on one side only is partial Fourier: those lines are unmeasured, and stay in the support.
    """
    inside = []
    for size, span in zip(shape, (rows, columns), strict=True):
        first, end = span or (0, size)
        margins = max(first, 0), max(size - end, 0)
        narrower = min(margins)
        before, after = (margin if narrower and margin <= narrower + 2 else narrower for margin in margins)
        inside.append((np.arange(size) >= before) & (np.arange(size) < size - after))
    support = np.outer(*inside)
    return None if support.all() else support


def find_support(sampled: np.ndarray) -> np.ndarray | None:
    """The support that a bool (row, column) pattern shows by empty borders far wider than its gaps."""
    rows, columns = sampled.shape
    return support_of((rows, columns), _padded_span(sampled.sum(1)), _padded_span(sampled.sum(0)))


def bounds(support: np.ndarray) -> tuple[slice, slice]:
    """The rows and the columns of a support."""
    rows, columns = (np.flatnonzero(support.any(axis)) for axis in (1, 0))
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


def _padded_span(counts: np.ndarray) -> Span | None:
    """`counts` is the number of samples in each line."""
    lines = np.flatnonzero(counts)
    if len(lines) < _FEWEST_LINES:
        return None
    first, end = int(lines[0]), int(lines[-1]) + 1
    margin, widest_gap = min(first, len(counts) - end), np.diff(lines).max() - 1
    fades_out = min(counts[first], counts[end - 1]) < np.median(counts[lines]) / 4  # a variable density
    if margin < 2 or margin <= 2 * widest_gap or fades_out:
        return None
    measured = counts[first:end] > 0
    sixth = len(measured) // 6
    outer, inner = (
        np.mean([side[k * sixth : (k + 1) * sixth] for side in (measured, measured[::-1])]) for k in (0, 1)
    )
    gaps, quarter = np.diff(lines) - 1, len(lines) // 4
    regular = min(gaps[:quarter].min(), gaps[-quarter:].min()) >= max(widest_gap - 1, min(widest_gap, 1))
    symmetric = abs(first - (len(counts) - end)) <= widest_gap + 1
    unlikely = symmetric and (1 - outer) ** (2 * margin) < _BY_CHANCE and outer > 0.75 * inner
    return (first, end) if regular or unlikely else None
