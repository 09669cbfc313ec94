"""Sampling masks from files and from pattern names."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.padding import bounds
from jointdiff_jax.io.containers.text import decoded
from jointdiff_jax.io.containers.variables import choose_by_name, open_variables
from jointdiff_jax.io.formats import blaming, detect
from jointdiff_jax.io.limits import check_matrix
from jointdiff_jax.io.scan import Scan, spell_shape
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.sampling.patterns import PATTERN_HELP, make_mask

_PICTURES, _TEXTS = (".png", ".bmp", ".gif", ".pgm", ".tif", ".tiff"), (".csv", ".tsv", ".txt")
_KEPT = (1, 255, 65535)  # white, in a picture


def load_mask(path: Path) -> np.ndarray:
    """The mask in a picture or a table of text; in any other file, the array `mask` or its only array."""
    if not path.exists() and not path.with_name(f"{path.name}.hdr").exists():
        raise InputError(f"--mask {path} is neither a file nor a pattern. Patterns are {PATTERN_HELP}.")
    with blaming(path), ExitStack() as resources:
        if path.suffix.lower() in _PICTURES:
            return _from_picture(path)
        if path.suffix.lower() in _TEXTS:
            return _from_text(path)
        variables = open_variables(path, detect(path), resources)
        numbered = [name for name in variables if re.fullmatch(r"mask\d+|masks/.*", name)]
        return choose_by_name(variables, ["mask", *numbered[: len(numbered) == 1]]).read_all()


def _from_picture(path: Path) -> np.ndarray:
    from PIL import Image

    with Image.open(path) as picture:
        check_matrix([max(picture.size)])
        return np.asarray(picture if picture.mode in ("1", "I", "I;16", "F") else picture.convert("L"))


def _from_text(path: Path) -> np.ndarray:
    """One row, or one column, is a list of lines."""
    rows = [line.strip().lower() for line in decoded(path.read_bytes()).splitlines()]
    rows = [row for row in rows if row.strip(",;\x1a") and not row.startswith(("# ", "sep="))]
    # Where a semicolon or a tab parts the cells, a comma may be the decimal mark.
    rows = [row.replace(",", ".") if re.search("[;\t]", row) else row for row in rows]
    cells = [re.findall(r"[^\s,;\"']+", row.replace("true", "1").replace("false", "0")) for row in rows]
    try:
        return np.squeeze(np.array(cells, float))
    except ValueError:
        raise InputError(
            "it is not a table of numbers. Give equally long rows of 0 and 1, with no heading."
        ) from None


def mask_for(scan: Scan, source: str | np.ndarray, *, seed: int = 0) -> np.ndarray:
    """bool (slice, row, column) over all the file's slices, from a pattern's name or from values."""
    if scan.trajectory is not None:
        raise InputError("--mask is for Cartesian scans, and this one has a trajectory. Leave it out.")
    if isinstance(source, str):
        pattern = np.zeros(scan.image_shape, bool)
        inside = pattern if scan.support is None else pattern[bounds(scan.support)]
        lines = inside if scan.phase_axis else inside.T  # patterns pick columns
        lines[:] = make_mask(source, lines.shape, seed=seed)
        mask = fit_mask(pattern, scan.shape)
    else:
        mask = fit_mask(_on_the_scans_axes(source, scan), scan.shape, phase_axis=scan.phase_axis)
    if scan.sampled is not None and not any(
        (mask[number] & scan.sampled).any() for number in scan.slice_numbers
    ):
        raise InputError("the mask keeps none of the measured samples. Use another, or leave out --mask.")
    return mask


def _on_the_scans_axes(values: np.ndarray, scan: Scan) -> np.ndarray:
    """A mask may be for each frame, along its first axis or its last, and may leave out the zero padding."""
    shape = scan.image_shape
    if values.ndim == 2 and values.shape != shape and scan.sampled is not None:
        inside = np.zeros(shape, bool)
        inside[block := central_block(shape, values.shape)] = True
        if inside[block].shape == values.shape and min(values.shape) > 1 and inside[scan.sampled].all():
            padded = np.zeros(shape, values.dtype)
            padded[block] = values
            return padded
    if values.ndim == 3 and values.shape[:2] == shape != values.shape[1:]:
        values = np.moveaxis(values, -1, 0)
    if values.shape[1:] == shape and len(values) != scan.shape[0] and scan.positions is not None:
        earlier = [np.count_nonzero(scan.positions[:n] == at) for n, at in enumerate(scan.positions)]
        return values[earlier] if max(earlier) + 1 == len(values) else values
    return values


def fit_mask(values: np.ndarray, shape: tuple[int, int, int, int], *, phase_axis: int = 1) -> np.ndarray:
    """Spread zeros and ones over the bool (slice, row, column) of a scan of `shape`, without copying."""
    slices, _, rows, columns = shape
    if not any(np.isin(values, (0, kept)).all() for kept in _KEPT):
        raise InputError("the mask holds values other than 0 and 1. Save it as booleans.")
    if not values.any():
        raise InputError("the mask is empty. Give one that is 1 where samples are kept.")
    mask = values != 0
    long_axes = tuple(size for size in mask.shape if size > 1)
    if long_axes in ((rows, columns), (slices, rows, columns)):
        mask = mask.reshape(long_axes)
    elif long_axes == (shape[2 + phase_axis],) and (
        mask.ndim == 1 or mask.shape[-4:] == (1, 1, mask.size, 1)
    ):
        mask = mask.reshape((-1,) if phase_axis else (-1, 1))  # a list of lines, also in fastMRI's shape
    elif long_axes == (rows,) and mask.ndim > 1 and rows in (mask.shape[0], mask.shape[-2]):
        mask = mask.reshape(rows, 1)
    elif long_axes == (columns,):
        mask = mask.reshape(columns)
    else:
        raise InputError(
            f"the mask's shape ({spell_shape(values.shape)}) does not fit k-space of {rows} x {columns}. "
            f"Give {rows} x {columns}, {columns} for whole columns, or {rows} x 1 for whole rows."
        )
    return np.broadcast_to(mask, (slices, rows, columns))
