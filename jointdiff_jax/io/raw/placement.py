"""Put the readouts of each image on its k-space grid or its trajectory.

In 2D, rows are phase-encoding lines and columns are readout samples. In 3D, slices run along the
readout, rows are lines and columns are partitions.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import trajectories
from jointdiff_jax.io.arrays.padding import Span, support_of
from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.io.limits import check_declared_size, check_matrix, check_shape
from jointdiff_jax.io.raw.ismrmrd_header import Encoding
from jointdiff_jax.io.raw.readouts import Kind, Loader, Readouts, first_offsets, kept_samples
from jointdiff_jax.io.scan import ReadOptions, Scan, middle
from jointdiff_jax.io.spool import Spool, slice_volume

_MOST_GROWTH = 1.25  # converters round the encoded matrix, so lines may lie a little outside it


@dataclass(frozen=True)
class _Axis:
    """One of readout, phase and partition."""

    size: int  # of the k-space grid
    kept: int  # of the image, without oversampling
    voxel_mm: float
    acquired: Span | None = None


def _axis(encoding: Encoding, index: int, lowest: int, highest: int, limits: Span | None = None) -> _Axis:
    """The grid for samples from `lowest` to `highest` around the centre; `limits` are the header's."""
    needed = max(-2 * lowest, 2 * highest + 1)
    encoded = encoding.encoded.matrix[index] or needed
    if needed > _MOST_GROWTH * encoded + 2:
        raise InputError(
            f"its readouts need {needed} points along {'xyz'[index]}, but the header's encoded matrix has "
            f"{encoded}. Correct the header or export the file again."
        )
    encoded = max(encoded, needed)
    wanted = encoding.recon.matrix[index]
    fov, wanted_fov = encoding.encoded.fov_mm[index], encoding.recon.fov_mm[index]
    share = min(wanted_fov / fov, 1) if fov and wanted_fov else min((wanted or encoded) / encoded, 1)
    check_matrix([encoded] * 2)
    share = max(share, 1 / encoded)
    size = max(encoded, round(wanted / share))  # a finer recon matrix means zero padding
    first, end = limits or (-(encoded // 2), encoded - encoded // 2)
    acquired = size // 2 + min(first, lowest), size // 2 + max(end, highest + 1)
    return _Axis(size, round(size * share), fov / size, acquired)


def _phase_axis(encoding: Encoding, index: int, counters: np.ndarray) -> tuple[_Axis, int]:
    """The grid along lines (1) or partitions (2), and what to add to a counter for its place on it."""
    centre, maximum = encoding.centres[index - 1], encoding.maxima[index - 1]
    limits = (-centre, maximum - centre + 1) if centre and maximum else None
    centre = centre or (encoding.encoded.matrix[index] or int(counters.max()) + 1) // 2
    axis = _axis(encoding, index, int(counters.min()) - centre, int(counters.max()) - centre, limits)
    return axis, axis.size // 2 - centre


def _grid(readouts: Readouts, table: np.ndarray, places: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """(coil, place, sample): repeats are averaged; calibration counts only where imaging is missing."""
    wanted = (table["kind"] == Kind.IMAGING) | ~np.isin(places, places[table["kind"] == Kind.IMAGING])
    table, places = table[wanted], places[wanted]
    total = np.zeros(
        (readouts.table["coils"][readouts.table["kind"] == Kind.IMAGING][0], *shape), np.complex64
    )
    count = np.zeros(shape, np.float32)
    starts = first_offsets(table)[0] + shape[1] // 2
    for readout, place, start, samples in zip(
        table, places, starts, readouts.load_samples(table), strict=True
    ):
        kept = kept_samples(readout, samples)[:, :: -1 if readout["reversed"] else 1]
        total[:, place, start : start + kept.shape[1]] += kept
        count[place, start : start + kept.shape[1]] += 1
    return total / np.maximum(count, 1)


def on_grid(readouts: Readouts, frames: list[np.ndarray], resources: ExitStack) -> Scan:
    encoding, table = readouts.encoding, np.concatenate(frames)
    coils = int(table["coils"][0])
    offsets, lengths = first_offsets(table)
    read = _axis(encoding, 0, int(offsets.min()), int((offsets + lengths).max()) - 1)
    phase, line_shift = _phase_axis(encoding, 1, table["line"])

    if not np.ptp(table["partition"]):
        shape = (len(frames), coils, phase.size, read.size)
        check_shape(shape)
        check_declared_size(8 * len(frames) * coils * phase.size * read.size, readouts.file_bytes)

        def read_slice(number: int) -> np.ndarray:
            return _grid(readouts, frames[number], frames[number]["line"] + line_shift, shape[2:])

        geometry = _plane_geometry(encoding, frames, phase, read)
        return _scan(shape, read_slice, phase, read, geometry)

    partition, partition_shift = _phase_axis(encoding, 2, table["partition"])
    check_matrix((read.size, phase.size, partition.size))
    check_declared_size(
        8 * len(frames) * coils * read.size * phase.size * partition.size, readouts.file_bytes
    )
    spool = Spool((len(frames) * read.kept, coils, phase.size, partition.size), resources)

    def read_row(frame: np.ndarray, row: int) -> np.ndarray:
        own = frame[frame["line"] + line_shift == row]
        plane = _grid(readouts, own, own["partition"] + partition_shift, (partition.size, read.size))
        return plane.transpose(2, 0, 1)

    kept = middle(read.size, read.kept)
    for number, frame in enumerate(frames):
        slice_volume(spool, partial(read_row, frame), first_slice=number * read.kept, kept=kept)
    depths = (np.arange(read.size)[kept] - read.size // 2) * read.voxel_mm
    geometry = _geometry(frames, (phase, partition), (1, 2, 0), read.voxel_mm, depths)
    scan = _scan(spool.shape, spool.read_slice, phase, partition, geometry)
    return replace(scan, notes=("3D: slices run along the readout",))


def _scan(
    shape: tuple[int, int, int, int],
    read_slice: Callable[[int], np.ndarray],
    rows: _Axis,
    columns: _Axis,
    geometry: Geometry | None,
) -> Scan:
    support = support_of((rows.size, columns.size), rows.acquired, columns.acquired)
    return Scan(
        shape=shape, read_slice=read_slice, support=support, crop=(rows.kept, columns.kept), geometry=geometry
    )


def _plane_geometry(
    encoding: Encoding, frames: list[np.ndarray], rows: _Axis, columns: _Axis
) -> Geometry | None:
    thickness = encoding.recon.fov_mm[2] or encoding.encoded.fov_mm[2] or 1.0
    return _geometry(frames, (rows, columns), (1, 0, 2), thickness, np.zeros(1))


def _geometry(
    frames: list[np.ndarray],
    plane: tuple[_Axis, _Axis],
    order: tuple[int, int, int],
    thickness: float,
    depths: np.ndarray,
) -> Geometry | None:
    """`order` picks the directions of row, column and slice; a frame has slices at `depths` mm."""
    voxel_size = (plane[0].voxel_mm, plane[1].voxel_mm, thickness)
    if not all(voxel_size):
        return None
    firsts = np.array([frame[0] for frame in frames])
    directions = firsts["directions"][0][list(order)].astype(float)
    parallel = np.allclose(firsts["directions"], firsts["directions"][0], atol=1e-3)
    orthonormal = np.allclose(directions @ directions.T, np.eye(3), atol=1e-2)
    if not (parallel and orthonormal and np.isfinite(firsts["position"]).all()):
        return Geometry(voxel_size)
    to_corner = -np.array([axis.size // 2 * axis.voxel_mm for axis in plane]) @ directions[:2]
    corners = firsts["position"][:, None] + depths[:, None] * directions[2] + to_corner
    return Geometry(voxel_size, directions, corners.reshape(-1, 3))


def off_grid(readouts: Readouts, frames: list[np.ndarray], options: ReadOptions) -> Scan:
    encoding, table = readouts.encoding, np.concatenate(frames)
    if encoding.encoded.matrix[2] > 1 or np.ptp(table["partition"]):
        raise InputError("it is a 3D non-Cartesian scan. Only 2D trajectories are supported; split it first.")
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
        # (y, x), like Cartesian rows and columns. A third dimension of a 2D scan holds density weights.
        points = [np.moveaxis(stacked(readouts.load_points, frame)[1::-1], 0, -1) for frame in frames]
        raw = trajectories.RawTrajectory(np.stack(points), units=None)
    else:
        raise InputError(f"it is a {encoding.trajectory} scan without its trajectory. Pass --trajectory.")
    columns, rows = encoding.encoded.matrix[:2]
    file_matrix = (rows, columns) if min(rows, columns) > 1 else None
    trajectory, matrix, note = trajectories.normalise(raw, options, shape, file_matrix)
    check_shape(shape, matrix)
    scan = Scan(
        shape=shape,
        read_slice=lambda number: stacked(readouts.load_samples, frames[number]),
        trajectory=trajectory,
        matrix=matrix,
        notes=(note,),
    )
    fovs, wanted_fovs = encoding.encoded.fov_mm[1::-1], encoding.recon.fov_mm[1::-1]
    if file_matrix is None or options.matrix not in (None, file_matrix) or not all(fovs + wanted_fovs):
        return scan
    row_axis, column_axis = (
        _Axis(size, max(round(size * min(wanted / fov, 1)), 1), fov / size)
        for size, fov, wanted in zip(matrix, fovs, wanted_fovs, strict=True)
    )
    geometry = _plane_geometry(encoding, frames, row_axis, column_axis)
    return replace(scan, crop=(row_axis.kept, column_axis.kept), geometry=geometry)
