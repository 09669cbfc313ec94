"""The one type that every reader gives, and what a user may tell a reader."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from jointdiff_jax.identity import digest
from jointdiff_jax.io.arrays.domain import SHIFTS, move_origin
from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.io.origin import Header
from jointdiff_jax.physics.fourier import centred_ifft


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file may leave unsaid; see `open_scan`."""

    key: str | None = None
    axes: str | None = None
    domain: str | None = None
    trajectory: Path | None = None
    trajectory_units: str | None = None
    matrix: tuple[int, int] | None = None
    sequence: Path | None = None
    multiband: tuple[int, float] | None = None
    as_reference: bool = False  # of a raw file with a separate reference scan, give that scan
    as_noise: bool = False  # of a raw file, give only its noise readouts


@dataclass(frozen=True, kw_only=True, eq=False)
class Scan:
    """Centred k-space that stays on disk until slices are asked for. Unmeasured samples are zeros.

    Use it in a `with` block, which closes the file.
    """

    shape: tuple[
        int, int, int, int
    ]  # (slice, coil, row, column); with a trajectory (slice, coil, shot, sample)
    read_slice: Callable[[int], np.ndarray]  # a slice's number in the file -> complex64, shape[1:]
    format: str = ""
    slice_numbers: tuple[int, ...] = ()  # the chosen slices: all, unless `open_scan` was given `slices`
    notes: tuple[str, ...] = ()  # what was understood, for the user
    noise: np.ndarray | None = None  # samples (coil, n) at the level of the k-space's; or as the user gave it
    support: np.ndarray | None = None  # bool (row, column), False on zero-padded borders
    sampled: np.ndarray | None = None  # bool shape[2:], True where any chosen slice has a sample
    crop: tuple[int, int] | None = None  # the (rows, columns) that the header wants kept of the image
    geometry: Geometry | None = None
    counters: Mapping[str, np.ndarray] = field(default_factory=dict)  # "repetition" -> (slice,), and so on
    # float32 ([group,] shot, sample, 2), in cycles per pixel. A group is a slice, or slices in a row.
    trajectory: np.ndarray | None = None
    matrix: tuple[int, int] | None = None  # the image's (rows, columns) when there is a trajectory
    # A slice's number -> the centre (coil, row, column) of a separate reference scan; zeros if it has none.
    read_calibration: Callable[[int], np.ndarray] | None = None
    phase_axis: int = 1  # along which phase-encoding lines follow each other: 0 for rows, 1 for columns
    # (slice,): equal for the frames at one position. An array's hold only if the user calls it a series.
    positions: np.ndarray | None = None
    names_its_frames: bool = False
    is_epi: bool = False
    slices_per_slab: int = 1  # above 1, for a 3D scan
    columns_are_partitions: bool = False  # and the slices run along the readout
    # "acquisition" and "trigger" -> (slice,): in the scanner's ticks, since midnight and since the heartbeat.
    time_stamps: Mapping[str, np.ndarray] = field(default_factory=dict)
    header: Header = field(default_factory=Header)
    # Of a BART file: the name and length of each of its image's axes.
    bart_axes: tuple[tuple[str, int], ...] = ()
    bands: np.ndarray | None = None  # (excitation, band): the slices that share their samples
    band_phases: np.ndarray | None = None  # (band, ...) in radians, broadcastable to the samples
    sample_times: np.ndarray | None = None  # in seconds, likewise
    samples_digest: str = ""  # of the chosen slices, taken when they were checked
    resources: ExitStack = field(default_factory=ExitStack)

    @property
    def coils(self) -> int:
        return self.shape[1]

    @property
    def image_shape(self) -> tuple[int, int]:
        """(rows, columns) of the image before any crop."""
        return self.matrix or self.shape[2:]

    def digest(self) -> str:
        """Of all that a result is made from. It is the same under any name of the file."""
        without_content = "read_slice", "read_calibration", "format", "notes", "resources"
        return digest({name: value for name, value in vars(self).items() if name not in without_content})

    def read(self, numbers: Iterable[int] | None = None) -> np.ndarray:
        """complex64 (slice, coil, row, column) for these slices of the file; by default the chosen ones."""
        return np.stack([self.read_slice(n) for n in (self.slice_numbers if numbers is None else numbers)])

    def chunks(self, size: int) -> Iterator[tuple[tuple[int, ...], np.ndarray | None]]:
        """The chosen slices' numbers in groups of at most `size`, each with the trajectory that it shares."""
        per_slice = self.trajectory is not None and self.trajectory.ndim == 4
        size = 1 if per_slice else size
        for start in range(0, len(self.slice_numbers), size):
            numbers = self.slice_numbers[start : start + size]
            yield (
                numbers,
                np.asarray(self.trajectory)[self.group_of(numbers[0])] if per_slice else self.trajectory,
            )

    def group_of(self, number: int) -> int:
        """Which of the trajectories a slice has."""
        if self.trajectory is None or self.trajectory.ndim < 4:
            return 0
        return number * len(self.trajectory) // self.shape[0]

    def cropped(self, images: np.ndarray) -> np.ndarray:
        """The part of (..., row, column) that the header asks for."""
        if self.crop is None:
            return images
        rows, columns = (middle(size, kept) for size, kept in zip(self.image_shape, self.crop, strict=True))
        return images[..., rows, columns]

    def mapped(self, change: Callable[[np.ndarray], np.ndarray], *notes: str) -> Self:
        """With that change to the k-space of each slice, and of its reference scan."""
        reference = self.read_calibration
        return replace(
            self,
            read_slice=lambda number: change(self.read_slice(number)),
            read_calibration=reference and (lambda number: change(reference(number))),
            notes=(*self.notes, *notes),
        )

    def close(self) -> None:
        self.resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.close()


def shifted(scan: Scan, shift: str | None) -> Scan:
    """With a shift by half the field of view undone, along "rows", "columns" or "both"."""
    if shift is None:
        return scan
    note = f"moved by half the field of view ({shift})"
    return scan.mapped(lambda kspace: move_origin(kspace, SHIFTS[shift], scan.shape), note)


def middle(size: int, kept: int) -> slice:
    """The central `kept` of `size` positions, rounded as fastMRI does."""
    start = (size - kept) // 2
    return slice(start, start + kept)


def spell_shape(shape: Iterable[int]) -> str:
    return " x ".join(str(size) for size in shape) or "a single number"


def coil_images(scan: Scan, kspace: np.ndarray) -> np.ndarray:
    """Of one full slice, cropped as the header asks; in double precision, so that squares stay finite."""
    return scan.cropped(centred_ifft(kspace.astype(np.complex128)))


def reference_image(scan: Scan, kspace: np.ndarray) -> np.ndarray:
    """The root sum of squares of `coil_images`."""
    return np.linalg.norm(coil_images(scan, kspace), axis=0).astype(np.float32)
