"""Put the readouts of each image on its trajectory. Rows run along y and columns along x, as on the grid."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.io.limits import check_shape
from jointdiff_jax.io.raw.ismrmrd_header import Encoding, Space
from jointdiff_jax.io.raw.placement import Axis, phase_axis_of, plane_geometry
from jointdiff_jax.io.raw.positions import ORIGIN
from jointdiff_jax.io.raw.readouts import (
    Kind,
    Loader,
    Readouts,
    first_offsets,
    joined,
    kept_samples,
    occurrences,
)
from jointdiff_jax.io.scan import ReadOptions, Scan, middle
from jointdiff_jax.io.shots import stacks, trajectories


def whole_shots(readouts: Readouts, options: ReadOptions) -> Readouts:
    """Sets are the pieces of long readouts, if only together they are as long as the given trajectory's."""
    table = readouts.table
    continues = (table["kind"] == Kind.IMAGING) & (table["set"] > 0)
    if options.trajectory is None or not continues.any() or continues[0]:
        return readouts
    samples = trajectories.load_trajectory(options.trajectory).points.shape[-2]
    return joined(readouts, continues & (table["samples"] * (table["set"].max() + 1) == samples))


def _has_kz(points: np.ndarray) -> bool:
    """Whether the third of (dimension, shot, sample) is a position. 2D scans keep density weights there."""
    if len(points) < 3 or np.ptp(points[2]) <= 1e-4 * np.abs(points[:2]).max():
        return False
    peaks = points[2].max(1)
    are_weights = points[2].min() >= 0 and peaks.min() > 0.1 * peaks.max() and np.ptp(points[2], axis=1).all()
    return len(points) > 3 or not are_weights


def _encoded_space(encoding: Encoding, raw: trajectories.RawTrajectory, units: str | None) -> Space:
    """The space that the trajectory spans.

    Scanners describe spokes as they do lines: oversampled along x only, and with the shots counted along y.
    A round trajectory then spans a square, with or without that oversampling.
    """
    encoded, recon = encoding.encoded, encoding.recon
    reach = np.abs(raw.points).reshape(-1, 2).max(0)
    if (
        not all(encoded.matrix[:2] + encoded.fov_mm[:2] + recon.matrix[:2])
        or not reach.min() > 0.8 * reach.max()
    ):
        return encoded
    is_per_fov = units == trajectories.PER_FOV or (units is None and reach.max() > 4)
    has_square_pixels = [
        np.isclose(space.fov_mm[0] * space.matrix[1], space.fov_mm[1] * space.matrix[0], 0.02)
        for space in (encoded, recon)
    ]
    if has_square_pixels != [False, True] and not (is_per_fov and encoded.matrix[0] != encoded.matrix[1]):
        return encoded
    is_nominal = is_per_fov and 0.8 < 2 * reach.max() / recon.matrix[0] < 1.1
    space = recon if is_nominal else encoded
    return Space((space.matrix[0],) * 2, (space.fov_mm[0],) * 2)


def _stacked(load: Loader, rows: np.ndarray) -> np.ndarray:
    """(coil or dimension, shot, sample)"""
    return np.stack([kept_samples(*pair) for pair in zip(rows, load(rows), strict=True)], axis=1)


def _trajectory(
    readouts: Readouts, frames: list[np.ndarray], options: ReadOptions
) -> trajectories.RawTrajectory:
    if options.trajectory is not None:
        return trajectories.load_trajectory(options.trajectory)
    if readouts.load_points is None:
        kind = readouts.encoding.trajectory
        raise InputError(f"it is a {kind} scan without its trajectory. Pass --trajectory.")
    points = np.stack([_stacked(readouts.load_points, frame) for frame in frames], axis=1)
    order = [1, 0, 2] if _has_kz(points.reshape(len(points), -1, points.shape[-1])) else [1, 0]
    return trajectories.in_plane(np.moveaxis(points[order], 0, -1), readouts.points_units)


def _as_stack(
    encoding: Encoding, frames: list[np.ndarray], raw: trajectories.RawTrajectory, units: str | None
) -> tuple[np.ndarray, trajectories.RawTrajectory, Axis, list[int]]:
    """The readouts (frame, partition, shot), their common shots, the axis kz, and where on it they begin."""
    table, points = np.stack(frames), raw.points
    has_all_shots = points.shape[-3] == table.shape[1]
    if not np.ptp(table["partition"]) and raw.kz is not None and has_all_shots:
        table["partition"] = stacks.partitions_at(raw.kz, step=1.0 if units == trajectories.PER_FOV else None)
        table["partition"] += ORIGIN
        table["line"], encoding = 0, replace(encoding, centres=(None, ORIGIN), maxima=(None, None))
    # A line counter may begin again, as in each segment.
    repeats = np.array([occurrences(row["partition"], row["line"], row["average"]) for row in table])
    orders = np.lexsort([table["line"], repeats, table["average"]])
    found = [at[stacks.by_partition(row["partition"][at])] for row, at in zip(table, orders, strict=True)]
    if len({at.shape for at in found}) > 1:
        raise InputError(stacks.UNDERSAMPLED)
    places = np.stack(found)
    if encoding.encoded.matrix[2] == 1:
        raise InputError(
            "its readouts are those of a 3D stack, but its header has one partition. Correct it."
        )
    if 2 * places.shape[1] <= encoding.partitions:
        raise InputError(stacks.UNDERSAMPLED)
    if has_all_shots:
        places = np.take_along_axis(places, places.min(1, keepdims=True).argsort(), 2)  # in time
        points = np.broadcast_to(points, (*table.shape, *points.shape[-2:]))
        points = np.stack([stacks.common_shots(shots[at]) for shots, at in zip(points, places, strict=True)])
    axis, shift = phase_axis_of(encoding, 2, table["partition"])
    table = np.stack([row[at] for row, at in zip(table, places, strict=True)])
    firsts = (table["partition"][:, 0, 0] + shift).tolist()
    return table, trajectories.RawTrajectory(points, raw.units), axis, firsts


def off_grid(
    readouts: Readouts, frames: list[np.ndarray], options: ReadOptions, resources: ExitStack
) -> Scan:
    encoding, table = readouts.encoding, np.concatenate(frames)
    lengths = first_offsets(table)[1]
    if np.ptp(lengths) or len({len(frame) for frame in frames}) > 1:
        raise InputError(
            "its shots differ in length, or its slices in their number of shots. Split it first."
        )
    shape = (len(frames), int(table["coils"][0]), len(frames[0]), int(lengths[0]))
    raw, depth = _trajectory(readouts, frames, options), None
    if encoding.partitions > 1 or np.ptp(table["partition"]) or raw.kz is not None:
        table, raw, depth, firsts = _as_stack(encoding, frames, raw, options.trajectory_units or raw.units)
        shape = (*shape[:2], table.shape[2], shape[3])
    space = _encoded_space(encoding, raw, options.trajectory_units or raw.units)
    (columns, rows), fovs, wanted_fovs = space.matrix[:2], space.fov_mm[1::-1], encoding.recon.fov_mm[1::-1]
    file_matrix = (rows, columns) if min(rows, columns) > 1 else None
    fov_m = np.array(fovs) / 1000 if all(fovs) else None
    trajectory, matrix, note = trajectories.normalise(raw, options, shape, file_matrix, fov_m)
    check_shape(shape, matrix)
    scan = Scan(
        shape=shape,
        read_slice=lambda number: _stacked(readouts.load_samples, frames[number]),
        trajectory=trajectory,
        matrix=matrix,
        notes=(note,),
    )
    if depth is not None:
        shape = (len(frames) * depth.kept, *shape[1:])
        read_slice = stacks.stack_reader(
            lambda frame, shot: _stacked(readouts.load_samples, table[frame, :, shot]).swapaxes(0, 1),
            shape,
            matrix,
            size=depth.size,
            firsts=firsts,
            kept=middle(depth.size, depth.kept),
            resources=resources,
        )
        notes = (note, stacks.stack_note(table.shape[1], depth.size))
        scan = replace(scan, shape=shape, read_slice=read_slice, notes=notes)
    keeps_view = raw.units == trajectories.PER_METRE or (
        file_matrix and options.matrix in (None, file_matrix)
    )
    if not keeps_view or not all(fovs + wanted_fovs):
        return scan
    row_axis, column_axis = (
        Axis(size, max(round(size * min(wanted / fov, 1)), 1), fov / size)
        for size, fov, wanted in zip(matrix, fovs, wanted_fovs, strict=True)
    )
    geometry = plane_geometry(encoding, frames, row_axis, column_axis, depth)
    if geometry is not None and options.trajectory is not None:
        geometry = Geometry(geometry.voxel_size)  # nothing says how its axes lie in the scanner
    return replace(scan, crop=(row_axis.kept, column_axis.kept), geometry=geometry)
