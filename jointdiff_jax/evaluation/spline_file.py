"""Splines by contrast and method, saved as JSON with the fingerprints of the scans they were fitted on."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.spline import Spline

_FORMAT = "jointdiff-spline"
FORMAT_VERSION = 1
_MAX_BYTES = 2**26


@dataclass(frozen=True)
class Correction:
    splines: Mapping[tuple[str, str], Spline]  # by (contrast, method)
    fitted_on: frozenset[str]  # see `subjects.fingerprints`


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
