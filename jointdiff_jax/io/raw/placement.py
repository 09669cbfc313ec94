"""Put the readouts of each image on its k-space grid.

In 2D, rows are phase-encoding lines and columns are readout samples. In 3D, slices run along the
readout, rows are lines and columns are partitions.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.padding import Span, support_of
from jointdiff_jax.io.arrays.repeats import Repeats
from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.io.limits import check_declared_size, check_matrix, check_shape
from jointdiff_jax.io.raw.ismrmrd_header import Encoding
from jointdiff_jax.io.raw.readouts import Kind, Readouts, first_offsets, kept_samples
from jointdiff_jax.io.scan import Scan, middle
from jointdiff_jax.io.shots.trajectories import size_for
from jointdiff_jax.io.spool import Spool, slice_volume

_MOST_GROWTH = 1.5  # headers round the encoded matrix or misplace its centre, so lines may lie outside it


@dataclass(frozen=True)
class Axis:
    """One of readout, phase and partition."""

    size: int  # of the k-space grid
    kept: int  # of the image, without oversampling
    voxel_mm: float
    acquired: Span | None = None
    origin: int = 0  # the place on the grid of what the file calls the centre

    @property
    def kept_mm(self) -> np.ndarray:
        """How far each kept pixel lies from the centre."""
        return (np.arange(self.size)[middle(self.size, self.kept)] - self.size // 2) * self.voxel_mm


def _axis(encoding: Encoding, index: int, lowest: int, highest: int, limits: Span | None = None) -> Axis:
    """The grid for samples from `lowest` to `highest` around the centre; `limits` are the header's."""
    needed = size_for(lowest, highest)
    encoded = encoding.encoded.matrix[index] or needed
    if needed > _MOST_GROWTH * encoded + 2:
        raise InputError(
            f"its readouts need {needed} points along {'xyz'[index]}, but the header's encoded matrix has "
            f"{encoded}. Correct the header or export the file again."
        )
    wanted = encoding.recon.matrix[index]
    fov, wanted_fov = encoding.encoded.fov_mm[index], encoding.recon.fov_mm[index]
    share = min(wanted_fov / fov, 1) if fov and wanted_fov else min((wanted or encoded) / encoded, 1)
    check_matrix([encoded] * 2)
    share = max(share, 1 / encoded)
    size = max(encoded, round(wanted / share), highest - lowest + 1)  # a finer recon matrix means padding
    # Samples beyond an edge move onto the grid: the header's centre is then wrong, or rounded.
    origin = min(max(size // 2, -lowest), size - 1 - highest)
    first, end = limits or (-(encoded // 2), encoded - encoded // 2)
    acquired = origin + min(first, lowest), origin + max(end, highest + 1)
    return Axis(size, round(size * share), fov / size, acquired, origin)


def phase_axis_of(encoding: Encoding, index: int, counters: np.ndarray) -> tuple[Axis, int]:
    """The grid along lines (1) or partitions (2), and what to add to a counter for its place on it."""
    centre, maximum = encoding.centres[index - 1], encoding.maxima[index - 1]
    limits = (-centre, maximum - centre + 1) if centre and maximum else None
    centre = centre or (encoding.encoded.matrix[index] or int(counters.max()) + 1) // 2
    axis = _axis(encoding, index, int(counters.min()) - centre, int(counters.max()) - centre, limits)
    return axis, axis.origin - centre


def _grid(
    readouts: Readouts, table: np.ndarray, places: np.ndarray, shape: tuple[int, int, int], origin: int
) -> np.ndarray:
    """(coil, place, sample): repeats are averaged; calibration counts only where imaging is missing."""
    wanted = (table["kind"] == Kind.IMAGING) | ~np.isin(places, places[table["kind"] == Kind.IMAGING])
    table, places = table[wanted], places[wanted]
    repeats = Repeats(shape)
    starts = first_offsets(table)[0] + origin
    for readout, place, start, samples in zip(
        table, places, starts, readouts.load_samples(table), strict=True
    ):
        kept = kept_samples(readout, samples)[:, :: -1 if readout["reversed"] else 1]
        kept, start = kept[:, max(-start, 0) : shape[2] - start], max(start, 0)  # a reference may overhang
        repeats.add(kept, place, slice(start, start + kept.shape[1]))
    return repeats.mean()


def _slice_reader(
    readouts: Readouts,
    frames: list[np.ndarray],
    read: Axis,
    plane: tuple[int, ...],
    shifts: tuple[int, ...],
    resources: ExitStack,
) -> Callable[[int], np.ndarray]:
    """`plane` is the number of (lines,) or (lines, partitions); counter + shift is a place among those."""
    coils = int(np.concatenate(frames)["coils"][0])
    check_declared_size(8 * len(frames) * coils * read.size * math.prod(plane), readouts.file_bytes)
    shape = (coils, plane[-1], read.size)
    if len(plane) == 1:
        return lambda n: _grid(readouts, frames[n], frames[n]["line"] + shifts[0], shape, read.origin)
    spool = Spool((len(frames) * read.kept, coils, plane[0], plane[1]), resources)

    def read_row(frame: np.ndarray, row: int) -> np.ndarray:
        rows = frame[frame["line"] + shifts[0] == row]
        return _grid(readouts, rows, rows["partition"] + shifts[1], shape, read.origin).transpose(2, 0, 1)

    kept = middle(read.size, read.kept)
    for number, frame in enumerate(frames):
        with warnings.catch_warnings():
            if (frame["kind"] == Kind.CALIBRATION).all():  # a reference is meant to be short
                warnings.simplefilter("ignore")
            slice_volume(spool, partial(read_row, frame), first_slice=number * read.kept, kept=kept)
    return spool.read_slice


def on_grid(
    readouts: Readouts, frames: list[np.ndarray], references: list[np.ndarray], resources: ExitStack
) -> Scan:
    """`references` has the readouts of a separate reference scan for each frame, or is empty."""
    encoding, table = readouts.encoding, np.concatenate(frames)
    coils = int(table["coils"][0])
    offsets, lengths = first_offsets(table)
    read = _axis(encoding, 0, int(offsets.min()), int((offsets + lengths).max()) - 1)
    names = ("line", "partition") if np.ptp(table["partition"]) else ("line",)
    axes, shifts = zip(
        *(phase_axis_of(encoding, n + 1, table[name]) for n, name in enumerate(names)), strict=True
    )
    if len(axes) == 1:
        count, rows, columns = len(frames), axes[0], read
        geometry = plane_geometry(encoding, frames, rows, columns)
    else:
        check_matrix([read.size])
        count, (rows, columns) = len(frames) * read.kept, axes
        geometry = _geometry(frames, (rows, columns), (1, 2, 0), read.voxel_mm, read.kept_mm)
    shape = (count, coils, rows.size, columns.size)
    check_shape(shape)
    read_calibration = None
    if references:
        counters = [np.concatenate(references)[name] for name in names]
        block, to_block = tuple(int(np.ptp(c)) + 1 for c in counters), tuple(-int(c.min()) for c in counters)
        read_calibration = _slice_reader(readouts, references, read, block, to_block, resources)
    return Scan(
        shape=shape,
        read_slice=_slice_reader(
            readouts, frames, read, tuple(axis.size for axis in axes), shifts, resources
        ),
        read_calibration=read_calibration,
        notes=() if len(axes) == 1 else ("3D: slices run along the readout",),
        support=support_of((rows.size, columns.size), rows.acquired, columns.acquired),
        crop=(rows.kept, columns.kept),
        geometry=geometry,
        phase_axis=0 if len(axes) == 1 else 1,
        columns_are_partitions=len(axes) > 1,
    )


def plane_geometry(
    encoding: Encoding, frames: list[np.ndarray], rows: Axis, columns: Axis, partitions: Axis | None = None
) -> Geometry | None:
    if partitions is not None:
        return _geometry(frames, (rows, columns), (1, 0, 2), partitions.voxel_mm or 1.0, partitions.kept_mm)
    thickness = encoding.recon.fov_mm[2] or encoding.encoded.fov_mm[2] or 1.0
    return _geometry(frames, (rows, columns), (1, 0, 2), thickness, np.zeros(1))


def _geometry(
    frames: list[np.ndarray],
    plane: tuple[Axis, Axis],
    order: tuple[int, int, int],
    thickness: float,
    depths: np.ndarray,
) -> Geometry | None:
    """`order` picks the directions of row, column and slice; a frame has slices at `depths` mm."""
    voxel_size = (plane[0].voxel_mm, plane[1].voxel_mm, thickness)
    if not all(voxel_size):
        return None
    firsts = np.array([frame[0] for frame in frames])
    planes = firsts["directions"][:, list(order)].astype(float)
    orthonormal = np.allclose(planes @ planes.mT, np.eye(3), atol=1e-2)
    if not (orthonormal and np.isfinite(firsts["position"]).all()):
        return Geometry(voxel_size)
    to_corner = -np.array([axis.size // 2 * axis.voxel_mm for axis in plane]) @ planes[:, :2]
    corners = (firsts["position"] + to_corner)[:, None] + depths[:, None] * planes[:, None, 2]
    return Geometry.placed(voxel_size, np.repeat(planes, len(depths), 0), corners.reshape(-1, 3))
