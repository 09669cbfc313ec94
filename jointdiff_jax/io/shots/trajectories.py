"""Read trajectories, and bring them to cycles per pixel with their range checked."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.containers.bart import MAPS_AXIS
from jointdiff_jax.io.containers.lazy_array import LazyArray
from jointdiff_jax.io.containers.variables import TRAJECTORY_NAMES, choose_by_name, open_variables
from jointdiff_jax.io.formats import Format, blaming, detect
from jointdiff_jax.io.limits import check_matrix
from jointdiff_jax.io.scan import ReadOptions, spell_shape
from jointdiff_jax.io.shots.stacks import FULLY_3D

PER_PIXEL, PER_FOV, RADIANS, PER_METRE = UNITS = ("cycles-per-pixel", "cycles-per-fov", "radians", "1/m")
_NOT_FINITE = "the trajectory holds NaN or infinity. Repair it or export it again."
_STILL = 1e-4  # of its reach
_ROUNDING = 1.0001
_LEAST_REACH = 0.125  # cycles per pixel: a quarter of the way to the edge of k-space
_OVERSHOOT = 1.1  # real gradients go a little past the nominal edge
_LEAST_DERIVED_MATRIX = 16
_MOST_GUESSED_MATRIX = 1024


@dataclass(frozen=True, eq=False)
class RawTrajectory:
    """As a file has it."""

    points: np.ndarray  # ([slice,] shot, sample, 2): along rows, along columns
    units: str | None  # None where the format does not say
    kz: np.ndarray | None = None  # ([slice,] shot), for a stack
    bart_shape: tuple[int, ...] = ()  # of which the axes after the coils' make "slice"

    def repeated_for(self, shape: tuple[int, ...]) -> "RawTrajectory":
        """For BART's k-space of that shape: a trajectory repeats along the axes on which it has length 1."""
        ours, theirs = (sizes[MAPS_AXIS:] for sizes in (self.bart_shape, shape))
        ours += (1,) * (len(theirs) - len(ours))
        fits = len(ours) == len(theirs) and all(n in (1, size) for n, size in zip(ours, theirs, strict=True))
        if not fits or math.prod(ours) == 1:
            return self
        numbers = np.broadcast_to(np.arange(len(self.points)).reshape(ours), theirs).ravel()
        return RawTrajectory(self.points[numbers], self.units, None if self.kz is None else self.kz[numbers])


def size_for(lowest: int, highest: int) -> int:
    """The matrix for samples from `lowest` to `highest` around its centre."""
    # An even matrix that was measured backwards has its extra sample above the centre.
    return 2 * highest if highest == 1 - lowest else max(-2 * lowest, 2 * highest + 1)


def in_plane(points: np.ndarray, units: str | None) -> RawTrajectory:
    """From ([slice,] shot, sample, 2 or 3). Of three coordinates, kz is the last that no shot moves along."""
    if points.shape[-1] == 2:
        return RawTrajectory(points, units)
    if not np.isfinite(points).all():
        raise InputError(_NOT_FINITE)
    least = _STILL * np.abs(points).max()
    still = np.flatnonzero(np.ptp(points, axis=-2).reshape(-1, 3).max(0) <= least)
    if not len(still):
        raise InputError(FULLY_3D)
    across = next((axis for axis in still[::-1] if np.ptp(points[..., axis]) <= least), still[-1])
    kz = points[..., 0, across]
    return RawTrajectory(np.delete(points, across, -1), units, kz if np.ptp(kz) > least else None)


def load_trajectory(path: Path) -> RawTrajectory:
    with blaming(path), ExitStack() as resources:
        file_format = detect(path)
        array = choose_by_name(open_variables(path, file_format, resources), TRAJECTORY_NAMES)
        return _from_bart(array) if file_format is Format.BART else from_array(array)


def from_array(array: LazyArray) -> RawTrajectory:
    if len(array.shape) == 3 and array.shape[0] == 3 and array.shape[-1] > 3:
        return _from_bart(array)
    points = array.read_all()
    if (
        points.dtype.kind == "c"
        or points.ndim not in (2, 3, 4)
        or points.shape[-1] not in (2, 3)
        or not points.size
    ):
        raise InputError(f"a trajectory is a real array of shot x sample x 2, not {array}. Save it that way.")
    return in_plane(points[None] if points.ndim == 2 else points, PER_PIXEL)


def _from_bart(array: LazyArray) -> RawTrajectory:
    if array.shape[0] != 3:
        raise InputError(f"a BART trajectory is 3 x samples x spokes, not {array}. Check --trajectory.")
    points = array.read_all().real.reshape(*array.shape[:3], -1).T
    if np.count_nonzero(points.any((0, 1, 2))) < 2:
        raise InputError("the trajectory has fewer than two dimensions. Check --trajectory.")
    return replace(in_plane(points, PER_FOV), bart_shape=array.shape)


def normalise(
    raw: RawTrajectory,
    options: ReadOptions,
    shape: tuple[int, ...],
    file_matrix: tuple[int, int] | None,
    fov_m: np.ndarray | None = None,
) -> tuple[np.ndarray, tuple[int, int], str]:
    """float32 points in cycles per pixel, the image's (rows, columns), and a note of what was understood.

    `shape` is the k-space's (slice, coil, shot, sample), and `fov_m` the matrix's size (2,) in metres.
    """
    points, slices = raw.points.astype(float), shape[0]
    if points.shape[-3:-1] != shape[2:]:
        raise InputError(
            f"the k-space has {spell_shape(shape[2:])} shots and samples, but the trajectory "
            f"{spell_shape(points.shape[-3:-1])}. Give the trajectory of this scan."
        )
    if not np.isfinite(points).all():
        raise InputError(_NOT_FINITE)
    if points.ndim == 4 and len(points) not in (1, slices):
        raise InputError(
            f"there are {len(points)} trajectories for {slices} slices. Give one, or one for each."
        )
    if points.ndim == 4 and (points == points[0]).all():
        points = points[0]
    reach = np.abs(points).reshape(-1, 2).max(0)
    matrix = options.matrix or file_matrix
    if matrix is not None:
        check_matrix(matrix)
    stated = units = (
        options.trajectory_units or raw.units or _infer_units(reach, file_matrix or matrix, fov_m)
    )
    if units == PER_METRE:  # with no field of view, the trajectory's end is the edge of k-space
        factor, units = (0.5 / (reach.max() or 1), PER_PIXEL) if fov_m is None else (fov_m, PER_FOV)
        points, reach = points * factor, reach * factor

    if units == PER_FOV:
        rows, columns = (2 * math.ceil(extent / _ROUNDING) for extent in reach)
        if matrix is None:
            side = max(rows, columns)  # spokes at golden angles reach a little less far along one axis
            matrix = (side, side) if min(rows, columns) > 0.8 * side else (rows, columns)
            if side < _LEAST_DERIVED_MATRIX:
                raise _out_of_range(reach, units, "too little for an image")
        elif options.matrix is None and 1 < (2 * reach / matrix).max() / _ROUNDING <= _OVERSHOOT:
            matrix = max(rows, matrix[0]), max(columns, matrix[1])
    edge = _edge(units, matrix)
    if (reach > _ROUNDING * edge).any():
        raise _out_of_range(
            reach, units, f"beyond the edge of k-space at {edge[np.argmax(reach / edge)]:.4g}"
        )
    points *= 0.5 / edge
    if np.abs(points).max() < _LEAST_REACH:
        raise _out_of_range(reach, units, f"far short of the edge of k-space at {edge.max():.4g}")
    matrix = matrix or _matrix_from_spacing(points)
    note = f"trajectory in {stated}, for a matrix of {spell_shape(matrix)}"
    return np.clip(points, -0.5, 0.5).astype(np.float32), matrix, note


def _edge(units: str, matrix: tuple[int, int] | None) -> np.ndarray:
    """(2,): the edge of k-space in these units."""
    return np.array(matrix) / 2 if units == PER_FOV else np.full(2, np.pi if units == RADIANS else 0.5)


def _infer_units(reach: np.ndarray, matrix: tuple[int, int] | None, fov_m: np.ndarray | None) -> str:
    """The one unit in which the trajectory ends at the edge of k-space."""
    possible = (PER_PIXEL, PER_FOV, RADIANS) if matrix else (PER_PIXEL, RADIANS)
    fitting = [units for units in possible if 0.8 <= (reach / _edge(units, matrix)).max() <= _OVERSHOOT]
    if (
        not fitting
        and matrix
        and fov_m is not None
        and 0.8 <= (2 * reach * fov_m / matrix).max() <= _OVERSHOOT
    ):
        return PER_METRE
    if len(fitting) != 1:
        raise InputError(
            f"the trajectory's unit is not given, and its reach of {reach.max():.4g} does not tell. "
            f"Pass --trajectory-units with one of {', '.join(UNITS)}."
        )
    return fitting[0]


def _matrix_from_spacing(points: np.ndarray) -> tuple[int, int]:
    """Readouts are sampled at the Nyquist rate or finer, so this field of view holds the object."""
    steps = np.linalg.norm(np.diff(points, axis=-2), axis=-1)
    step = float(np.median(steps)) if steps.size else 0.0
    if not 1 / _MOST_GUESSED_MATRIX <= step <= 1 / _LEAST_DERIVED_MATRIX:
        raise InputError("the trajectory does not tell the size of the image. Pass --matrix.")
    side = 2 * round(0.5 / step)
    warnings.warn(
        f"no matrix size is given; the readout's spacing suggests {side}. --matrix sets it.", stacklevel=2
    )
    return side, side


def _out_of_range(reach: np.ndarray, units: str, problem: str) -> InputError:
    return InputError(
        f"the trajectory reaches {reach.max():.4g} {units}, {problem}. "
        f"Check --matrix, or pass --trajectory-units with one of {', '.join(UNITS)}."
    )
