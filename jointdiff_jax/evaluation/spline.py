"""The paper's intensity correction: a spline from reconstructed to reference intensity."""

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

from jointdiff_jax.errors import InputError

_LEVEL_PERCENTILE = 99
_BIN_EDGES = np.linspace(0, 1.25, 26)[1:] ** 2  # narrow in the dark, where the bias is
_FEWEST_PIXELS = 20


def _level(image: np.ndarray) -> float:
    """The unit of intensity. It comes from the reconstruction, so a correction needs no reference."""
    return float(np.percentile(image, _LEVEL_PERCENTILE) or image.max() or 1)


@dataclass(frozen=True, eq=False)
class Spline:
    """A monotone cubic through knots, in units of the reconstruction's 99th percentile."""

    reconstructed: np.ndarray  # (knot,), rising
    reference: np.ndarray  # (knot,)

    def curve(self, intensity: np.ndarray) -> np.ndarray:
        """Beyond the outer knots their offset is kept: a cubic would run away."""
        inside = np.clip(intensity, self.reconstructed[0], self.reconstructed[-1])
        return PchipInterpolator(self.reconstructed, self.reference)(inside) + intensity - inside

    def correct(self, image: np.ndarray) -> np.ndarray:
        """One slice (row, column), in its own units."""
        level = _level(image)
        return (np.maximum(self.curve(image / level), 0) * level).astype(np.float32)


@dataclass(eq=False)
class Scatter:
    """Pixel intensities of reconstructions against references, summed in bins as slices arrive."""

    _sums: np.ndarray = field(default_factory=lambda: np.zeros((3, len(_BIN_EDGES) + 1)))

    def add(self, image: np.ndarray, reference: np.ndarray) -> None:
        x, y = (values.ravel() / _level(image) for values in (image, reference))
        bins = np.searchsorted(_BIN_EDGES, x)
        self._sums += [np.bincount(bins, weights, self._sums.shape[1]) for weights in (None, x, y)]

    def fit(self) -> Spline:
        """Knots at the bins' means, which minimise the squared error; made monotone."""
        count, x, y = self._sums[:, self._sums[0] >= _FEWEST_PIXELS]
        if len(count) < 2 or not np.isfinite([x, y]).all():
            raise InputError("The hold-out scans have too few intensities for a spline. Give more slices.")
        return Spline(x / count, isotonic_regression(y / count, weights=count).x)
