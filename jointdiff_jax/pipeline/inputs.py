"""Check what `reconstruct` was given and bring it to one layout."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError

_SMALLEST_SIDE = 4


class Slices(NamedTuple):
    kspace: np.ndarray  # (slice, coil, row, column) or (slice, coil, shot, sample); zero where not measured
    masks: np.ndarray  # (slice, row, column) or (slice, shot, sample)
    support: np.ndarray | None  # (row, column)
    trajectory: np.ndarray | None  # (shot, sample, 2)
    shape: tuple[int, int]  # of the image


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


def _checked_trajectory(trajectory: ArrayLike, samples: tuple[int, ...]) -> np.ndarray:
    trajectory = np.asarray(trajectory)
    if trajectory.shape != (*samples, 2) or trajectory.dtype.kind not in "iuf":
        raise InputError(
            f"The trajectory is {trajectory.dtype} {trajectory.shape}, but this k-space needs real numbers "
            f"of shape {(*samples, 2)}: (shot, sample, 2)."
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
    with np.errstate(over="ignore"):
        kspace = kspace.reshape(-1, *kspace.shape[-3:]).astype(np.complex64, copy=False)
    if not np.isfinite(kspace).all():
        raise InputError("k-space holds NaN or infinity; set the samples that were not measured to zero.")
    mask_shape = (len(kspace), *kspace.shape[2:])

    if trajectory is None:
        if matrix is not None:
            raise InputError("`matrix` goes with a trajectory; Cartesian k-space sets the image size itself.")
        shape = kspace.shape[2], kspace.shape[3]
        masks = np.asarray(kspace.any(axis=1))
        if mask is not None:
            # An exact zero in every coil was not measured, whatever the mask says.
            masks &= _as_mask("mask", np.reshape(mask, _without_coil_axis(np.shape(mask))), mask_shape)
        if support is not None:
            support = _as_mask("support", support, shape)
            masks &= support
        if mask is not None or support is not None:
            kspace = kspace * masks[:, None]
    else:
        if mask is not None or support is not None:
            raise InputError("A mask cannot go with a trajectory; drop the unwanted shots from both arrays.")
        trajectory, shape = _checked_trajectory(trajectory, kspace.shape[2:]), _checked_matrix(matrix)
        masks = np.ones(mask_shape, bool)
    if min(shape) < _SMALLEST_SIDE:
        raise InputError(
            f"An image of {shape[0]} x {shape[1]} is too small; check that the coil axis comes first."
        )
    slices = Slices(kspace, masks, support, trajectory, shape)
    return slices if trajectory is None else _onto_grid_if_there(slices, trajectory)


def _onto_grid_if_there(slices: Slices, trajectory: np.ndarray) -> Slices:
    """A trajectory of grid points is a Cartesian scan, which is faster. Repeats are averaged."""
    shape = np.array(slices.shape)
    places = trajectory.reshape(-1, 2) * shape + shape // 2
    points = np.rint(places).astype(int)
    if np.abs(places - points).max() > 1e-3 or (points < 0).any() or (points >= shape).any():
        return slices
    counts = np.zeros(slices.shape, np.float32)
    kspace = np.zeros((*slices.kspace.shape[:2], *slices.shape), np.complex64)
    np.add.at(counts, tuple(points.T), 1)
    np.add.at(kspace.T, tuple(points.T[::-1]), slices.kspace.reshape(*kspace.shape[:2], -1).T)
    return Slices(kspace / np.maximum(counts, 1), np.asarray(kspace.any(axis=1)), None, None, slices.shape)


def _without_coil_axis(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (shape[0], *shape[2:]) if len(shape) == 4 and shape[1] == 1 else shape
