"""Check a scan, given as arrays or as an open file, and bring it to one layout."""

import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import Scan
from jointdiff_jax.io.arrays.maps import maps_reader
from jointdiff_jax.physics.user_operator import Probed, probe, wrapped
from jointdiff_jax.sampling.patterns import make_mask

MOST_IMAGES = 20  # that are solved together
_SMALLEST_SIDE = 4
_SMALLEST_REFERENCE, _LARGEST_REFERENCE = 8, 96
_ENCODED_PEAK = 5  # the strongest line over a typical one, along an axis of k-space


class Field(NamedTuple):
    hertz: np.ndarray  # (row, column)
    seconds: np.ndarray  # of the samples, broadcastable to them
    segments: int


class Share(NamedTuple):
    """An image's part in samples y = sum over i of factor_i F z_i."""

    overlaps: np.ndarray  # (image, ...): its factor's conjugate times each one's
    samples: np.ndarray  # (coil, ...): its factor's conjugate times y
    number: int  # its own among the images
    noise: np.ndarray | float = 1.0  # the power of that in `samples`, over that in y


class Slice(NamedTuple):
    """A slice or a frame. Its samples are zero where they were not measured."""

    kspace: np.ndarray  # (coil, row, column) or (coil, shot, sample)
    trajectory: np.ndarray | None = None  # (shot, sample, 2)
    calibration: np.ndarray | None = None  # (coil, fewer rows, fewer columns)
    sensitivities: np.ndarray | None = None  # (set, coil, row, column), if the user gives them
    probed: Probed | None = None  # the user's operator
    field: Field | None = None
    share: Share | None = None


class Slices(NamedTuple):
    """A scan, whose slices are read one at a time, from any thread."""

    read: Callable[[int], Slice]
    length: int
    coils: int
    shape: tuple[int, int]  # of the image
    is_cartesian: bool
    support: np.ndarray | None  # (row, column)
    noise: ArrayLike | None
    has_sensitivities: bool = False
    is_volume: bool = False  # the slices come from a 3D scan
    epi_axis: int | None = None  # along which the lines of an EPI follow each other
    has_slice_axis: bool = True
    bands: list[list[int]] | None = None  # the places of those that were excited at once
    basis: np.ndarray | None = None  # (frame, coefficient)
    echo_times: np.ndarray | None = None  # (slice,), in seconds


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
    return trajectory.astype(np.float32).reshape(-1, *samples, 2)


def _checked_matrix(matrix: int | tuple[int, int] | None) -> tuple[int, int]:
    sides = np.atleast_1d(np.asarray(matrix))
    if sides.dtype.kind not in "iu" or sides.shape not in ((1,), (2,)):
        raise InputError(
            f"A trajectory or an operator needs the image size: give matrix=(rows, columns), not {matrix!r}."
        )
    return int(sides[0]), int(sides[-1])


def from_arrays(
    kspace: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    trajectory: ArrayLike | None = None,
    operator: object = None,
    matrix: int | tuple[int, int] | None = None,
    noise: ArrayLike | None = None,
    support: ArrayLike | None = None,
    calibration: ArrayLike | None = None,
    sensitivities: ArrayLike | None = None,
    band_phases: ArrayLike | None = None,
    seed: int = 0,
) -> Slices:
    arrays = kspace, mask, trajectory, noise, calibration, sensitivities
    if any(isinstance(array, jax.core.Tracer) for array in arrays):
        raise InputError(
            "The values of a scan decide the shapes of its program, so they cannot be traced. "
            "Call `prepare` outside of jit, vmap and grad, and `solve` inside."
        )
    given = np.asarray(kspace)
    if operator is not None:
        if any(part is not None for part in (mask, trajectory, support)):
            raise InputError("An operator says what was measured. Leave out mask, trajectory and support.")
        ours, samples = wrapped(operator, size := _checked_matrix(matrix))
        if given.shape[-len(samples) :] != samples or given.ndim - len(samples) not in (1, 2):
            raise InputError(
                f"The samples have shape {given.shape}, but the operator gives (coil, *{samples})."
            )
        given = given.reshape(*given.shape[: -len(samples)], -1, samples[-1])
    if given.ndim not in (3, 4) or given.size == 0:
        plane = "row, column" if trajectory is None else "shot, sample"
        raise InputError(
            f"k-space has shape {given.shape}; give it as (coil, {plane}) or (slice, coil, {plane})."
        )
    if given.dtype.kind != "c":
        raise InputError(f"k-space is {given.dtype}, not complex; give the raw data with their phase.")
    # A stack may be one chunk of a volume, where empty slices are normal.
    if given.ndim == 3 and not any(coil.any() for coil in given):
        raise InputError(
            "k-space holds no signal, only zeros; check the variable and the slice that you read."
        )
    stack = given.reshape(-1, *given.shape[-3:])
    if operator is not None:
        probed = probe(ours, np.asarray(stack.any((0, 1))))
        factors = probed.operator.gain * (probed.operator.weights > 0)
        slices = Slices(
            lambda index: Slice((stack[index] * factors).astype(np.complex64), probed=probed),
            *(len(stack), stack.shape[1], size, False, None, noise),
        )
    else:
        if trajectory is None:
            _refuse_coils_last(stack)
            mask = make_mask(mask, stack.shape[2:], seed=seed) if isinstance(mask, str) else mask
            mask = None if mask is None else _in_our_layout(mask, stack, given.ndim)
        slices = _slices(stack.__getitem__, stack.shape, mask, trajectory, matrix, noise, support)
    slices = slices._replace(has_slice_axis=given.ndim == 4)
    if band_phases is not None:
        phases = along_samples("band_phases", band_phases, slices, 1, shots=True)
        read, count = slices.read, slices.length
        slices = slices._replace(
            read=lambda index: read(index % count), length=count * len(phases), has_slice_axis=True
        )
        slices = in_bands(slices, phases, np.arange(slices.length).reshape(-1, count).T)
    if sensitivities is not None:
        return with_sensitivities(slices, maps_in(sensitivities, slices))
    if calibration is None:
        return slices
    centres = _checked_calibration(calibration, slices)
    return slices._replace(read=lambda index: slices.read(index)._replace(calibration=centres[index]))


def along_samples(name: str, values: ArrayLike, slices: Slices, leading: int, shots: bool) -> np.ndarray:
    """Real (..., row or 1, column or 1). A list is for the lines, and off the grid for `shots` or samples."""
    values, piece = np.asarray(values), slices.read(slices.length // 2)
    plane, mask = piece.kspace.shape[1:], np.asarray(piece.kspace.any(0))
    if values.ndim == leading + 1:
        lacks_rows = np.diff(np.flatnonzero(mask.any(1))).max(initial=1) > 1 or values.shape[-1] != plane[1]
        is_down = shots if piece.trajectory is not None else lacks_rows and values.shape[-1] == plane[0]
        values = values[..., None] if is_down else values[..., None, :]
    fits = values.ndim == leading + 2 and all(
        n in (1, m) for n, m in zip(values.shape[-2:], plane, strict=True)
    )
    if piece.probed or not (
        fits and values.size and values.dtype.kind in "iuf" and np.isfinite(values).all()
    ):
        raise InputError(
            f"`{name}` is {values.dtype} {values.shape}. Give finite real numbers"
            f"{' for each band' * leading}, which broadcast to the samples {plane}. "
            "They cannot go with an operator of your own."
        )
    return values.astype(float)


def in_bands(slices: Slices, phases: np.ndarray, places: np.ndarray) -> Slices:
    """`places` are (excitation, band). The bands' factors have a norm of 1, as each operator has."""
    if not 2 <= (count := len(phases)) <= MOST_IMAGES:
        raise InputError(
            f"There are {count} bands. Give their phases as (band, line), for 2 to {MOST_IMAGES}."
        )
    turns = np.exp(1j * phases).astype(np.complex64)

    def read(index: int) -> Slice:
        ((excitation, band),) = np.argwhere(places == index).tolist()
        kspace = (piece := slices.read(places[excitation, 0])).kspace * turns[band].conj()
        return piece._replace(
            kspace=kspace, share=Share(turns[band].conj() * turns / count, kspace / count, band)
        )

    return slices._replace(read=read, bands=places.tolist())


def maps_in(sensitivities: ArrayLike, slices: Slices) -> Callable[[int], np.ndarray]:
    maps, one = np.asarray(sensitivities), (slices.coils, *slices.shape)
    stacks = [(), *((count, *sets) for count in (1, slices.length) for sets in ((), (1,), (2,)))]
    if maps.shape[-3:] != one or maps.shape[:-3] not in stacks:
        raise InputError(
            f"The sensitivities have shape {maps.shape}. Give (coil, row, column) = {one} "
            f"for one slice or for all {slices.length}, or two sets as (slice, 2, coil, row, column)."
        )
    maps = maps.reshape(len(maps) if maps.ndim > 3 else 1, -1, *one)
    return lambda index: maps[index % len(maps)]


def with_sensitivities(slices: Slices, read_maps: Callable[[int], np.ndarray]) -> Slices:
    """They replace a reference scan."""

    def read(index: int) -> Slice:
        piece, maps = slices.read(index), read_maps(index)
        if maps.dtype.kind not in "fc" or not np.isfinite(maps).all():
            raise InputError("The sensitivities must be finite complex numbers. Set any NaN to zero.")
        maps = (maps / (np.abs(maps).max() or 1)).astype(np.complex64)
        return piece._replace(calibration=None, sensitivities=maps)

    return slices._replace(read=read, has_sensitivities=True)


def from_scan(scan: Scan, masks: np.ndarray | None, sensitivities: Path | np.ndarray | None = None) -> Slices:
    """The chosen slices of a file. `masks` are (slice, row, column) for all of the file."""
    numbers, lock = scan.slice_numbers, threading.Lock()  # a reader has one place in its file

    def read_kspace(index: int) -> np.ndarray:
        with lock:
            kspace = scan.read_slice(numbers[index])
        return kspace if masks is None else kspace * masks[numbers[index]]

    def read(index: int) -> Slice:
        with lock:
            reference = scan.read_calibration(numbers[index]) if scan.read_calibration else np.zeros(0)
        centre = _checked_calibration(reference, slices)[0] if reference.any() else None
        return slices.read(index)._replace(calibration=centre)

    shape, groups = (len(numbers), *scan.shape[1:]), list(map(scan.group_of, numbers))
    slices = _slices(read_kspace, shape, None, scan.trajectory, scan.matrix, scan.noise, scan.support, groups)
    slices = slices._replace(
        is_volume=scan.slices_per_slab > 1, epi_axis=scan.phase_axis if scan.is_epi else None
    )
    if scan.bands is not None and scan.band_phases is not None:
        chosen = scan.bands[np.isin(scan.bands[:, 0], numbers)]
        slices = in_bands(slices, scan.band_phases, np.searchsorted(numbers, chosen))
    if sensitivities is None:
        return slices._replace(read=read)
    whole = slices._replace(length=scan.shape[0])
    maps = (
        maps_reader(sensitivities, scan) if isinstance(sensitivities, Path) else maps_in(sensitivities, whole)
    )

    def read_maps(index: int) -> np.ndarray:
        with lock:
            return maps(numbers[index])

    return with_sensitivities(slices, read_maps)


def _slices(
    read_kspace: Callable[[int], np.ndarray],
    shape: tuple[int, ...],
    mask: ArrayLike | None,
    trajectory: ArrayLike | None,
    matrix: int | tuple[int, int] | None,
    noise: ArrayLike | None,
    support: ArrayLike | None,
    groups: Sequence[int] | None = None,
) -> Slices:
    """`shape` is that of all k-space, with a slice axis. `groups` says which trajectory each slice has."""
    count, coils, *plane = shape
    masks = points = cells = None
    if trajectory is None:
        if matrix is not None:
            raise InputError("`matrix` goes with a trajectory; Cartesian k-space sets the image size itself.")
        size = plane[0], plane[1]
        masks = None if mask is None else _as_mask("mask", mask, (count, *size))
    elif mask is not None or support is not None:
        raise InputError("A mask cannot go with a trajectory; drop the unwanted shots from both arrays.")
    else:
        points = _checked_trajectory(
            trajectory, len(np.asarray(trajectory)) if groups else count, tuple(plane)
        )
        size = _checked_matrix(matrix)
        cells = _grid_cells(points, size)
    inside = None if support is None else _as_mask("support", support, size)
    if min(size) < _SMALLEST_SIDE:
        raise InputError(
            f"An image of {size[0]} x {size[1]} is too small; check that the coil axis comes first."
        )

    def read(index: int) -> Slice:
        with np.errstate(over="ignore", invalid="ignore"):  # the survey refuses what is not finite
            kspace = read_kspace(index).astype(np.complex64, copy=False)
            for kept in (None if masks is None else masks[index], inside):
                kspace = kspace if kept is None else kspace * kept
        group = groups[index] if groups else index
        if cells is not None:
            return Slice(_on_grid(kspace, cells[group % len(cells)], size))
        return Slice(kspace, None if points is None else points[group % len(points)])

    return Slices(read, count, coils, size, points is None or cells is not None, inside, noise)


def _grid_cells(trajectory: np.ndarray, shape: tuple[int, int]) -> np.ndarray | None:
    """(slice or 1, sample, 2) for a trajectory of grid points, which is a Cartesian scan, and so faster."""
    places = trajectory.reshape(len(trajectory), -1, 2) * shape + np.array(shape) // 2
    cells = np.rint(places).astype(int)
    return (
        None if np.abs(places - cells).max() > 1e-3 or (cells < 0).any() or (cells >= shape).any() else cells
    )


def _on_grid(samples: np.ndarray, cells: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Repeats are averaged."""
    grid, counts = np.zeros((len(samples), *shape), np.complex64), np.zeros(shape, np.float32)
    np.add.at(counts, tuple(cells.T), 1)
    np.add.at(grid.T, tuple(cells.T[::-1]), samples.reshape(len(grid), -1).T)
    return grid / np.maximum(counts, 1)


def _refuse_coils_last(kspace: np.ndarray) -> None:
    """Signal gathers in the middle of a Fourier-encoded axis, but not in one coil."""
    _, coils, _, columns = kspace.shape
    if coils <= columns or not kspace.any() or not np.isfinite(kspace).all():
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
    calibration, count, coils = np.asarray(calibration), slices.length, slices.coils
    if not (slices.is_cartesian or slices.bands):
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
