"""The paper's intensity correction: splines from reconstructed to reference intensity, and their file."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import isotonic_regression

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.errors import InputError

_LEVEL_PERCENTILE = 99
_BIN_EDGES = np.linspace(0, 1.25, 26)[1:] ** 2  # narrow in the dark, where the bias is
_FEWEST_PIXELS = 20
_FORMAT = "jointdiff-spline"
FORMAT_VERSION = 1
_MAX_BYTES = 2**26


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


@dataclass(frozen=True)
class Correction:
    splines: Mapping[tuple[str, str], Spline]  # by (contrast, method)
    fitted_on: frozenset[str]  # see `study.fingerprints`


def write_correction(correction: Correction, path: Path) -> None:
    splines = [
        {
            "contrast": contrast,
            "method": method,
            "reconstructed": spline.reconstructed.tolist(),
            "reference": spline.reference.tolist(),
        }
        for (contrast, method), spline in correction.splines.items()
    ]
    content = {"format": _FORMAT, "format_version": FORMAT_VERSION, "splines": splines}
    with atomic_path(path) as temporary:
        text = json.dumps({**content, "fitted_on": sorted(correction.fitted_on)}, indent=1)
        temporary.write_text(text + "\n", encoding="utf-8")


def read_correction(path: Path) -> Correction:
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES)
    try:
        content = json.loads(data)  # from bytes, it honours a byte-order mark
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError(f'it lacks "format": "{_FORMAT}"')
        if (version := content["format_version"]) <= FORMAT_VERSION:
            return _parse(content)
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{path} is damaged or is not a spline ({cause}). Give the spline.json of --fit-spline."
        ) from error
    raise InputError(f"{path}: its format version {version} is newer than this program's. Upgrade jointdiff.")


def _parse(content: dict[str, Any]) -> Correction:
    splines = {}
    for entry in content["splines"]:
        knots = np.array([entry["reconstructed"], entry["reference"]], float)
        if knots.ndim != 2 or knots.shape[1] < 2 or not np.isfinite(knots).all():
            raise ValueError("a curve needs two or more finite knots")
        if (np.diff(knots[0]) <= 0).any():
            raise ValueError("a curve's knots do not rise")
        splines[str(entry["contrast"]), str(entry["method"])] = Spline(*knots)
    if not isinstance(content["fitted_on"], list) or not content["fitted_on"]:
        raise ValueError("it does not say what it was fitted on")
    return Correction(splines, frozenset(content["fitted_on"]))
