"""`jointdiff info`: what a scan, a result or a prior holds."""

import argparse
import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jointdiff_jax.cli.shared.scan_options import add_scan_options, scan_options
from jointdiff_jax.io import Scan, open_scan
from jointdiff_jax.io.arrays.padding import bounds
from jointdiff_jax.io.formats import blaming
from jointdiff_jax.io.output.result import describe_result
from jointdiff_jax.io.scan import spell_shape
from jointdiff_jax.io.selection import spell_slices
from jointdiff_jax.physics.masks import acceleration
from jointdiff_jax.physics.noise import estimate_noise, is_covariance
from jointdiff_jax.prior.file import is_prior_file, load_prior


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="a raw file, a result, a prior, or 'bundled' for our prior"
    )
    add_scan_options(parser)


def run(args: argparse.Namespace) -> int:
    path = Path(args.file)
    if args.file == "bundled" or (path.is_file() and is_prior_file(path)):
        prior = load_prior(args.file)
        fields = {"format": "prior", "parameters": f"{prior.parameter_count:,}"}
        _print(fields | {"architecture": prior.architecture, **prior.card})
        return 0
    with blaming(path):
        result = describe_result(path)
    if result:
        shapes = {name: spell_shape(shape) for name, shape in result.pop("shapes").items()}
        _print({"format": "result", **shapes, **_summaries(result.pop("values")), **result})
    else:
        with open_scan(path, **scan_options(args)) as scan:
            _print(_describe(scan))
    return 0


def _range(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{end(values):.3g}" for end in (np.min, np.max)))


def _summaries(values: Mapping[str, np.ndarray]) -> dict[str, object]:
    """Words for a result's datasets that have a few values for each slice."""
    numbers, is_poor = values["slice_numbers"], values["poor_fit"]
    words: dict[str, object] = {name: _range(x) for name, x in values.items() if x.dtype.kind in "iuf"}
    words["slice_numbers"] = spell_slices(numbers.tolist())
    words["poor_fit"] = f"slices {spell_slices(numbers[is_poor].tolist())}" if is_poor.any() else "no slice"
    if "poor_fit_cause" in values:
        causes = values["poor_fit_cause"].astype(str)
        marks = [
            f"{cause} ({spell_slices(numbers[causes == cause].tolist())})"
            for cause in np.unique(causes[is_poor])
        ]
        words["poor_fit_cause"] = ", ".join(marks) or "none"
    if "statistics" in values:
        words["statistics"] = ", ".join(values["statistics"].dtype.names or ())
    if "mended" in values:
        done = [name for name in values["mended"].dtype.names or () if values["mended"][name].any()]
        words["mended"] = ", ".join(done) or "nothing"
    return words


def _describe(scan: Scan) -> dict[str, object]:
    chosen = scan.slice_numbers
    fields: dict[str, object] = {
        "format": scan.format,
        "understood": "; ".join(scan.notes),
        "slices": scan.shape[0]
        if len(chosen) == scan.shape[0]
        else f"{spell_slices(chosen)} of {scan.shape[0]}",
        "coils": scan.coils,
        "matrix": spell_shape(scan.image_shape)
        + (f", cropped to {spell_shape(scan.crop)}" if scan.crop else ""),
    }
    if scan.geometry is not None:
        fields["voxel"] = " x ".join(f"{size:.3g}" for size in scan.geometry.voxel_size) + " mm"
    if scan.trajectory is not None:
        fields["pattern"] = f"non-Cartesian, {scan.shape[2]} shots of {scan.shape[3]} samples"
    else:
        from_the_middle = sorted(chosen, key=lambda number: abs(number - chosen[len(chosen) // 2]))
        number = next(number for number in from_the_middle if scan.read_slice(number).any())
        kspace = scan.read_slice(number)
        mask = np.asarray(kspace.any(0))
        which = f" (slice {number})" if len(chosen) > 1 else ""
        fields["pattern"] = _pattern(mask if scan.support is None else mask[bounds(scan.support)])
        fields["acceleration"] = f"{acceleration(mask, scan.support):.2f}{which}"
        fields["noise"] = f"{estimate_noise(kspace, mask):.3g}, estimated from the k-space{which}"
    if scan.noise is not None and is_covariance(scan.noise):
        fields["noise scan"] = "given as a covariance"
    elif scan.noise is not None:
        level = np.sqrt(np.mean(np.abs(scan.noise.astype(complex)) ** 2))
        fields["noise scan"] = f"{level:.3g} RMS, from {scan.noise.shape[1]} samples a coil"
    return fields


def _pattern(mask: np.ndarray) -> str:
    """Words for a bool (row, column) mask."""
    rows, columns = (np.asarray(mask.any(axis)) for axis in (1, 0))
    if mask.mean() > 0.999:  # quantised data have a few exact zeros
        return "fully sampled"
    in_lines = mask.sum() > 0.99 * rows.sum() * columns.sum()
    parts = [_lines(kept, name) for kept, name in ((rows, "rows"), (columns, "columns")) if not kept.all()]
    return "; ".join(parts) if in_lines and parts else f"2D, {mask.mean():.1%} of the samples"


def _lines(kept: np.ndarray, name: str) -> str:
    lines = np.flatnonzero(kept)
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
    if len(runs) == 1:
        return f"{len(lines)} of {len(kept)} {name} in one block (partial Fourier)"
    centre = next((len(run) for run in runs if len(kept) // 2 in run), 0)
    return f"{len(lines)} of {len(kept)} {name}, {centre} adjacent at the centre"


def _print(fields: Mapping[str, object], indent: str = "") -> None:
    width = max(map(len, fields), default=0) + 1
    for name, value in fields.items():
        if isinstance(value, Mapping) and value:
            print(f"{indent}{name}:")
            _print(value, f"{indent}  ")
        elif isinstance(value, list) and value and all(isinstance(entry, str) for entry in value):
            print(f"{indent}{name}:", *value, sep=f"\n{indent}  ")
        elif value not in (None, "", {}) and name not in (
            "seen",
            "identity",
        ):  # fingerprints are not for reading
            print(f"{indent}{name + ':':{width}} {value if isinstance(value, str) else json.dumps(value)}")
