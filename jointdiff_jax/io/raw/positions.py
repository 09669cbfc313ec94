"""Counters from the k-space positions of readouts, for files whose own counters only count."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jointdiff_jax.io.raw.ismrmrd_header import Encoding

_TOLERANCE = 0.05  # of a grid step
ORIGIN = 2**15  # the counter of the central line, since counters are not negative


class Paths(NamedTuple):
    """The way of each readout through k-space, along three axes."""

    first: np.ndarray  # (readout, 3)
    last: np.ndarray  # (readout, 3)
    detour: np.ndarray  # (readout, 3): its furthest sample from an even line between the two

    @classmethod
    def of(cls, readouts: Iterable[np.ndarray]) -> "Paths":
        """From each readout's points (sample, 3)."""
        rows = [(p[0], p[-1], np.abs(p - np.linspace(p[0], p[-1], len(p))).max(0)) for p in readouts]
        return cls(*np.array(rows, float).swapaxes(0, 1))

    def mapped(self, matrix: np.ndarray) -> "Paths":
        """With each point as point @ matrix (3, 3), which may scale, swap and flip the axes."""
        return Paths(self.first @ matrix, self.last @ matrix, self.detour @ np.abs(matrix))

    def evenly_sampled(self) -> "Paths":
        """The lines of an EPI as they will be after regridding."""
        ends = np.array([self.first, self.last])
        is_rising, (low, high) = ends[1, :, 0] > ends[0, :, 0], np.sort(ends[:, -1, 0])
        ends[..., 0] = np.where(is_rising, [[low], [high]], [[high], [low]])
        return Paths(ends[0], ends[1], self.detour * [0, 1, 1])


def onto_lines(table: np.ndarray, paths: Paths, encoding: Encoding) -> tuple[np.ndarray, Encoding] | None:
    """The table and encoding of a Cartesian scan; None unless all samples lie on one grid.

    `paths` are in grid steps along (readout, phase, partition). The grid may be offset by part of a step.
    """
    span = paths.last - paths.first
    lowest = np.minimum(paths.first, paths.last)
    places = np.floor(lowest[0] + _TOLERANCE) + lowest - lowest[0]
    errors = np.abs(span) - np.outer(table["samples"] - 1, [1, 0, 0]), places - places.round(), paths.detour
    if not np.abs(errors).max() < _TOLERANCE:
        return None
    table, (start, line, partition) = table.copy(), places.round().astype(int).T
    table["reversed"], table["centre"], table["line"] = span[:, 0] < 0, -start, line + ORIGIN
    centres = (ORIGIN, encoding.centres[1])
    if np.ptp(partition):
        table["partition"], centres = partition + ORIGIN, (ORIGIN, ORIGIN)
    return table, replace(encoding, centres=centres, maxima=(None, None), trajectory="cartesian")
