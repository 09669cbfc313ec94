"""Put the readouts of each image on its trajectory. Rows run along y and columns along x, as on the grid."""

from dataclasses import replace

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import trajectories
from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.io.limits import check_shape
from jointdiff_jax.io.raw.ismrmrd_header import Encoding, Space
from jointdiff_jax.io.raw.placement import Axis, plane_geometry
from jointdiff_jax.io.raw.readouts import Loader, Readouts, first_offsets, kept_samples
from jointdiff_jax.io.scan import ReadOptions, Scan

_THREE_DIMENSIONAL = "it is a 3D non-Cartesian scan. Only 2D trajectories are supported; split it first."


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


def off_grid(readouts: Readouts, frames: list[np.ndarray], options: ReadOptions) -> Scan:
    encoding, table = readouts.encoding, np.concatenate(frames)
    if encoding.encoded.matrix[2] > 1 or np.ptp(table["partition"]):
        raise InputError(_THREE_DIMENSIONAL)
    lengths = first_offsets(table)[1]
    if np.ptp(lengths) or len({len(frame) for frame in frames}) > 1:
        raise InputError(
            "its shots differ in length, or its slices in their number of shots. Split it first."
        )
    shape = (len(frames), int(table["coils"][0]), len(frames[0]), int(lengths[0]))

    def stacked(load: Loader, frame: np.ndarray) -> np.ndarray:
        """(coil or dimension, shot, sample)"""
        return np.stack([kept_samples(*pair) for pair in zip(frame, load(frame), strict=True)], axis=1)

    if options.trajectory is not None:
        raw = trajectories.load_trajectory(options.trajectory)
    elif readouts.load_points is not None:
        points = np.stack([stacked(readouts.load_points, frame) for frame in frames], axis=1)
        if _has_kz(points.reshape(len(points), -1, shape[3])):
            raise InputError(_THREE_DIMENSIONAL)
        raw = trajectories.RawTrajectory(np.moveaxis(points[1::-1], 0, -1), readouts.points_units)
    else:
        raise InputError(f"it is a {encoding.trajectory} scan without its trajectory. Pass --trajectory.")
    space = _encoded_space(encoding, raw, options.trajectory_units or raw.units)
    (columns, rows), fovs, wanted_fovs = space.matrix[:2], space.fov_mm[1::-1], encoding.recon.fov_mm[1::-1]
    file_matrix = (rows, columns) if min(rows, columns) > 1 else None
    fov_m = np.array(fovs) / 1000 if all(fovs) else None
    trajectory, matrix, note = trajectories.normalise(raw, options, shape, file_matrix, fov_m)
    check_shape(shape, matrix)
    scan = Scan(
        shape=shape,
        read_slice=lambda number: stacked(readouts.load_samples, frames[number]),
        trajectory=trajectory,
        matrix=matrix,
        notes=(note,),
    )
    keeps_view = raw.units == trajectories.PER_METRE or (
        file_matrix and options.matrix in (None, file_matrix)
    )
    if not keeps_view or not all(fovs + wanted_fovs):
        return scan
    row_axis, column_axis = (
        Axis(size, max(round(size * min(wanted / fov, 1)), 1), fov / size)
        for size, fov, wanted in zip(matrix, fovs, wanted_fovs, strict=True)
    )
    geometry = plane_geometry(encoding, frames, row_axis, column_axis)
    if geometry is not None and options.trajectory is not None:
        geometry = Geometry(geometry.voxel_size)  # nothing says how its axes lie in the scanner
    return replace(scan, crop=(row_axis.kept, column_axis.kept), geometry=geometry)
