"""Sampling masks from files and from pattern names."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.padding import bounds
from jointdiff_jax.io.arrays.variables import choose_by_name, open_variables
from jointdiff_jax.io.formats import blaming, detect
from jointdiff_jax.io.scan import Scan, spell_shape
from jointdiff_jax.sampling.patterns import PATTERN_HELP, make_mask


def load_mask(path: Path) -> np.ndarray:
    """The array `mask` of a file, or its only array."""
    if not path.exists() and not path.with_name(f"{path.name}.hdr").exists():
        raise InputError(f"--mask {path} is neither a file nor a pattern. Patterns are {PATTERN_HELP}.")
    with blaming(path), ExitStack() as resources:
        return choose_by_name(open_variables(path, detect(path), resources), ["mask"]).read_all()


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
        mask = fit_mask(source, scan.shape, phase_axis=scan.phase_axis)
    if scan.sampled is not None and not any(
        (mask[number] & scan.sampled).any() for number in scan.slice_numbers
    ):
        raise InputError("the mask keeps none of the measured samples. Use another, or leave out --mask.")
    return mask


def fit_mask(values: np.ndarray, shape: tuple[int, int, int, int], *, phase_axis: int = 1) -> np.ndarray:
    """Spread zeros and ones over the bool (slice, row, column) of a scan of `shape`, without copying."""
    slices, _, rows, columns = shape
    if not np.isin(values, (0, 1)).all():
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
