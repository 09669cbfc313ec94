"""Readouts that are sampled on the ramps of their gradient, and so unevenly in k-space."""

from typing import NamedTuple

import numpy as np

_EVEN = 0.01  # of a step
_RIDGE = 1e-3


class Ramps(NamedTuple):
    """A trapezoid's times in microseconds. The samples lie evenly in time, around its middle."""

    up: float
    flat: float
    down: float
    sampling: float  # how long it lasts

    def places(self, samples: int) -> np.ndarray:
        """(sample,): the gradient's area so far."""
        up, flat, down, sampling = self
        times = (up + flat + down) / 2 + sampling * ((np.arange(samples) + 0.5) / samples - 0.5)
        rising, falling = np.clip(times, 0, up), np.clip(times - up - flat, 0, down)
        on_ramps = rising**2 / (2 * up or 1) + falling - falling**2 / (2 * down or 1)
        return on_ramps + np.clip(times - up, 0, flat)


def regridding(places: np.ndarray, first: float, last: float) -> np.ndarray | None:
    """The matrix (even sample, sample) to as many samples from `first` to `last`; None if they are those.

    It fits an object that lies within the field of view that the widest step can tell apart.
    """
    count = len(places)
    steps, even = (places - first) * (count - 1) / (last - first), np.arange(count)
    if np.abs(steps - even).max() < _EVEN:
        return None
    width = 1 / max(np.abs(np.diff(steps)).max(), 1)
    among, towards = (np.sinc(width * (targets[:, None] - steps)) for targets in (steps, even))
    return np.linalg.solve(among + _RIDGE * np.eye(count), towards.T).T.astype(np.float32)
