"""Check what `reconstruct` was given and bring it to one layout."""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError

_SMALLEST_SIDE = 4
_SMALLEST_REFERENCE, _LARGEST_REFERENCE = 8, 96
_ENCODED_PEAK = 5  # the strongest line over a typical one, along an axis of k-space


class Slices(NamedTuple):
    kspace: np.ndarray  # (slice, coil, row, column) or (slice, coil, shot, sample); zero where not measured
    support: np.ndarray | None  # (row, column)
    trajectory: np.ndarray | None  # ([slice,] shot, sample, 2)
    shape: tuple[int, int]  # of the image
    calibration: np.ndarray | None = None  # (slice, coil, fewer rows, fewer columns)

    def part(self, indices: Sequence[int]) -> "Slices":
        chosen, trajectory = list(indices), self.trajectory
        return self._replace(
            kspace=self.kspace[chosen],
            trajectory=trajectory[chosen] if trajectory is not None and trajectory.ndim == 4 else trajectory,
            calibration=None if self.calibration is None else self.calibration[chosen],
        )


def _as_mask(name: str, mask: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    mask = np.asarray(mask)
    if mask.dtype.kind not in "biufc" or not np.isin(mask, (0, 1)).all():
        raise InputError(f"The {name} must hold only 0 and 1, or False and True.")
    if not mask.any():
        raise InputError(f"The {name} is empty; mark the measured samples with 1.")
    try:
        return np.broadcast_to(mask != 0, shape)
    except ValueError:
        raise InputError(
            f"The {name} has shape {mask.shape}, which does not fit {shape}; give it as (row, column)."
        ) from None


def _checked_trajectory(trajectory: ArrayLike, count: int, samples: tuple[int, ...]) -> np.ndarray:
    trajectory = np.asarray(trajectory)
    if trajectory.shape not in ((*samples, 2), (count, *samples, 2)) or trajectory.dtype.kind not in "iuf":
        raise InputError(
            f"The trajectory is {trajectory.dtype} {trajectory.shape}, but this k-space needs real numbers "
            f"of shape {(*samples, 2)}: (shot, sample, 2), for all slices or for each."
        )
    reach = float(np.abs(trajectory).max())
    if not 0.05 <= reach <= 0.505:
        raise InputError(
            f"The trajectory reaches {reach:.3g}, but in cycles per pixel it ends near 0.5. "
            "Divide radians by 2 pi, and cycles per field of view by the matrix size."
        )
    return trajectory.astype(np.float32)


def _checked_matrix(matrix: int | tuple[int, int] | None) -> tuple[int, int]:
    sides = np.atleast_1d(np.asarray(matrix))
    if sides.dtype.kind not in "iu" or sides.shape not in ((1,), (2,)):
        raise InputError(f"A trajectory needs the image size: give matrix=(rows, columns), not {matrix!r}.")
    return int(sides[0]), int(sides[-1])


def check_inputs(
    kspace: ArrayLike,
    mask: ArrayLike | None,
    support: ArrayLike | None,
    trajectory: ArrayLike | None,
    matrix: int | tuple[int, int] | None,
    calibration: ArrayLike | None,
) -> Slices:
    kspace = np.asarray(kspace)
    if kspace.ndim not in (3, 4) or kspace.size == 0:
        plane = "row, column" if trajectory is None else "shot, sample"
        raise InputError(
            f"k-space has shape {kspace.shape}; give it as (coil, {plane}) or (slice, coil, {plane})."
        )
    if kspace.dtype.kind != "c":
        raise InputError(f"k-space is {kspace.dtype}, not complex; give the raw data with their phase.")
    # A stack may be one chunk of a volume, where empty slices are normal.
    if kspace.ndim == 3 and not kspace.any():
        raise InputError(
            "k-space holds no signal, only zeros; check the variable and the slice that you read."
        )
    axes = kspace.ndim
    with np.errstate(over="ignore"):
        kspace = kspace.reshape(-1, *kspace.shape[-3:]).astype(np.complex64, copy=False)
    if not np.isfinite(kspace).all():
        raise InputError("k-space holds NaN or infinity; set the samples that were not measured to zero.")

    if trajectory is None:
        if matrix is not None:
            raise InputError("`matrix` goes with a trajectory; Cartesian k-space sets the image size itself.")
        shape = kspace.shape[2], kspace.shape[3]
        _refuse_coils_last(kspace)
        if mask is not None:
            kspace = (
                kspace * _as_mask("mask", _in_our_layout(mask, kspace, axes), (len(kspace), *shape))[:, None]
            )
        if support is not None:
            support = _as_mask("support", support, shape)
            kspace = kspace * support
    else:
        if mask is not None or support is not None:
            raise InputError("A mask cannot go with a trajectory; drop the unwanted shots from both arrays.")
        trajectory, shape = (
            _checked_trajectory(trajectory, len(kspace), kspace.shape[2:]),
            _checked_matrix(matrix),
        )
    if min(shape) < _SMALLEST_SIDE:
        raise InputError(
            f"An image of {shape[0]} x {shape[1]} is too small; check that the coil axis comes first."
        )
    slices = Slices(kspace, support, trajectory, shape)
    if trajectory is not None:
        slices = _onto_grid_if_there(slices, trajectory)
    return (
        slices
        if calibration is None
        else slices._replace(calibration=_checked_calibration(calibration, slices))
    )


def _onto_grid_if_there(slices: Slices, trajectory: np.ndarray) -> Slices:
    """A trajectory of grid points is a Cartesian scan, which is faster. Repeats are averaged."""
    shape = np.array(slices.shape)
    places = trajectory.reshape(-1, slices.kspace[0, 0].size, 2) * shape + shape // 2
    points = np.rint(places).astype(int)
    if np.abs(places - points).max() > 1e-3 or (points < 0).any() or (points >= shape).any():
        return slices
    kspace = np.zeros((*slices.kspace.shape[:2], *slices.shape), np.complex64)
    for grid, samples, own in zip(kspace, slices.kspace, itertools.cycle(points)):
        counts = np.zeros(slices.shape, np.float32)
        np.add.at(counts, tuple(own.T), 1)
        np.add.at(grid.T, tuple(own.T[::-1]), samples.reshape(len(grid), -1).T)
        grid /= np.maximum(counts, 1)
    return Slices(kspace, None, None, slices.shape)


def _refuse_coils_last(kspace: np.ndarray) -> None:
    """Signal gathers in the middle of a Fourier-encoded axis, but not in one coil."""
    _, coils, _, columns = kspace.shape
    if coils <= columns or not kspace.any():
        return
    magnitude = np.abs(kspace)
    profiles = (magnitude.max(axes) for axes in ((0, 2, 3), (0, 1, 2)))
    over_coils, over_columns = (profile.max() / np.median(profile[profile > 0]) for profile in profiles)
    if over_coils > max(over_columns, _ENCODED_PEAK):
        raise InputError(
            f"k-space seems to have its {columns} coils last, but ([slice,] coil, row, column) is needed. "
            "Give np.moveaxis(kspace, -1, -3)."
        )


def _in_our_layout(mask: ArrayLike, kspace: np.ndarray, axes: int) -> np.ndarray:
    """Drop a mask's coil axis, and the last one that fastMRI keeps for the real and imaginary part."""
    mask = np.asarray(mask)
    rows, columns = kspace.shape[2:]
    if mask.ndim > 3 and mask.shape[-2:] == (columns, 1) and mask.shape[-3] == 1:
        could_be_rows = mask.ndim == axes and rows == columns
        if could_be_rows and not kspace[:, :, mask.reshape(-1, rows).any(0) == 0].any():
            return mask[:, 0]
        if could_be_rows and kspace[..., mask.reshape(-1, rows).any(0) == 0].any():
            warnings.warn(
                f"A mask of shape {mask.shape} is taken for fastMRI's, which picks columns. "
                f"To pick rows, give it as ({rows}, 1).",
                stacklevel=4,
            )
        mask = mask[..., 0]
    return mask[:, 0] if mask.ndim == 4 and mask.shape[1] == 1 else mask


def _run_around_peak(strength: np.ndarray, most: int) -> slice:
    """The adjacent non-zero lines around the strongest, at most `most` of them."""
    peak, gaps = int(strength.argmax()), np.flatnonzero(strength == 0)
    first, end = gaps[gaps <= peak].max(initial=-1) + 1, gaps[gaps >= peak].min(initial=len(strength))
    first = max(first, min(peak - most // 2, end - most))
    return slice(first, min(end, first + most))


def _checked_calibration(calibration: ArrayLike, slices: Slices) -> np.ndarray:
    """Its fully sampled centre, for each slice."""
    calibration, (count, coils) = np.asarray(calibration), slices.kspace.shape[:2]
    if slices.trajectory is not None:
        raise InputError(
            "A calibration scan is for Cartesian data; a trajectory has its own centre. Leave it out."
        )
    if calibration.dtype.kind != "c" or calibration.shape[:-2] not in ((coils,), (1, coils), (count, coils)):
        raise InputError(
            f"The calibration is {calibration.dtype} {calibration.shape}. Give complex k-space "
            f"([slice,] coil, row, column) of the same {coils} coils, for one slice or for all {count}."
        )
    if not np.isfinite(calibration).all():
        raise InputError("The calibration holds NaN or infinity. Repair it or export it again.")
    centre = fully_sampled_centre(calibration.reshape(-1, *calibration.shape[-3:]), slices.shape)
    if centre is None:
        raise InputError(
            f"The calibration must be {_SMALLEST_REFERENCE} or more adjacent lines at the centre of k-space. "
            "Give the reference scan itself."
        )
    return np.broadcast_to(centre, (count, *centre.shape[1:]))


def fully_sampled_centre(kspace: np.ndarray, shape: tuple[int, int]) -> np.ndarray | None:
    """Of (slice, coil, row, column), for images of `shape`; None if it is too small for a reference."""
    strength = np.abs(kspace).max((0, 1))
    rows, columns = (
        _run_around_peak(strength.max(1 - axis), min(size, _LARGEST_REFERENCE))
        for axis, size in enumerate(shape)
    )
    centre = kspace[..., rows, columns]
    if min(centre.shape[2:]) < _SMALLEST_REFERENCE:
        return None
    return (centre / np.abs(centre).max()).astype(np.complex64)
