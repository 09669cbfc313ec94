"""Average samples that were measured more than once, and warn if they cannot be of the same image."""

import warnings

import numpy as np

_MOST_DIFFERENCE = 0.2  # their deviation over their mean
_ABOVE_NOISE = 2.0


class Repeats:
    """Sums over the repeats of k-space (coil, row, column)."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._total = np.zeros(shape, np.complex64)
        self._count, self._power = np.zeros(shape[1:], np.float32), np.zeros(shape[1:])

    def add(self, samples: np.ndarray, *place: int | slice) -> None:
        """`place` is an index into (row, column). A sample that is zero in every coil was not measured."""
        with np.errstate(over="ignore", invalid="ignore"):  # the scan's own check reports infinities
            self._total[:, *place] += samples
            self._count[*place] += samples.any(0)
            self._power[*place] += _power(samples)

    def mean(self) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            mean, repeated = self._total / np.maximum(self._count, 1), self._count > 1
            if repeated.any():
                signal = _power(mean[:, repeated])
                variance = self._power[repeated] / self._count[repeated] - signal
                # Most samples lie far out, where only their noise differs.
                least = max(_ABOVE_NOISE * np.median(variance), _MOST_DIFFERENCE**2 * signal.mean())
                if variance.mean() > least:
                    warnings.warn(
                        "repeated lines disagree, yet they are averaged, so signal may cancel. The patient "
                        "may have moved. If they are echoes or frames, label them so, as with --axes.",
                        stacklevel=1,
                    )
        return mean


def _power(samples: np.ndarray) -> np.ndarray:
    return np.square(np.abs(samples), dtype=float).sum(0)
