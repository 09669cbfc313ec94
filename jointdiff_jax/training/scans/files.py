"""The slices of a user's Cartesian scans, which are read from their files when they are needed."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from ml_collections import ConfigDict

from jointdiff_jax.errors import InputError, warnings_about
from jointdiff_jax.fingerprints import fingerprint
from jointdiff_jax.io import Scan, open_scan
from jointdiff_jax.io.arrays.padding import bounds
from jointdiff_jax.io.scan import middle, reference_image
from jointdiff_jax.physics.foldover import touches_edges
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.masks import is_fully_sampled, missing_neighbours
from jointdiff_jax.physics.noise import estimate_noise
from jointdiff_jax.pipeline.prepare.coils import whitening
from jointdiff_jax.training.data.catalogue import subject_of
from jointdiff_jax.training.data.readers import patient_in
from jointdiff_jax.training.data.screening import likeness
from jointdiff_jax.training.scans.masks import layout_in

_MOST_IN_MEMORY = 2**31  # bytes: opening a raw file again for each example is slow


class UnfitScan(InputError):
    """It is k-space, but nothing can be learnt from it."""


class StoredSlice(NamedTuple):
    path: Path
    number: int
    subject: str
    shapes: tuple[object, ...]  # examples of one batch must agree in these
    for_sampler: tuple  # and for the sampler, in the shape without padding, phase axis, fold-over and layout
    fingerprint: bytes
    likeness: str
    in_memory: np.ndarray | None  # what `read_slice` gives

    @property
    def layout(self) -> str:
        """Of its mask; empty if it is fully sampled."""
        return self.for_sampler[-1]


def _without_padding(scan: Scan, kspace: np.ndarray) -> np.ndarray:
    return kspace if scan.support is None else kspace[:, *bounds(scan.support)]


def _whitened(scan: Scan, kspace: np.ndarray) -> np.ndarray:
    white = whitening(scan.noise, scan.coils).to_virtual.astype(np.complex64)
    return np.tensordot(white, kspace * np.float32(1 / np.abs(kspace).max()), 1)


def _patient(path: Path, scan: Scan, data: ConfigDict) -> str:
    stated = scan.header.patient.get("PatientID", "") * data.screening
    if not h5py.is_hdf5(path):
        return stated
    with h5py.File(path, "r") as file:
        return patient_in(file, data) or stated


def _slices_in(name: str, path: Path, data: ConfigDict, must_be_full: bool, room: int) -> list[StoredSlice]:
    with warnings_about(path), open_scan(path) as scan:
        if scan.trajectory is not None:
            raise UnfitScan(f"{path}: it is not sampled on a grid, so it gives no target.")
        subject, found = subject_of(name, _patient(path, scan, data), data), []
        count = min(data.central_slices or scan.shape[0], scan.shape[0])
        for number in range(scan.shape[0])[middle(scan.shape[0], count)]:
            inner = _without_padding(scan, kspace := scan.read_slice(number))
            if not (mask := np.asarray(inner.any(0))).any():
                continue
            layout = "" if is_fully_sampled(mask) else layout_in(mask)
            if must_be_full and layout:
                raise UnfitScan(f"{path}: it is not fully sampled, so it gives no target.")
            if missing_neighbours(mask):
                raise UnfitScan(f"{path}: it has no adjacent lines at the centre of k-space.")
            target, touches = reference_image(scan, kspace), touches_edges(inner, estimate_noise(inner, mask))
            shapes = (
                (kspace.shape, target.shape, scan.phase_axis),
                (inner.shape, scan.phase_axis, touches, layout),
            )
            kept = _whitened(scan, inner) if (room := room - inner.nbytes) > 0 else None
            image = target / target.max()
            found.append(
                StoredSlice(path, number, subject, *shapes, fingerprint(image), likeness(image), kept)
            )
        return found


def find_slices(
    files: dict[str, Path], data: ConfigDict, *, must_be_full: bool
) -> tuple[list[StoredSlice], list[InputError]]:
    """And why each of the other files was skipped."""
    slices, skipped, room = [], [], 0 if must_be_full else _MOST_IN_MEMORY
    for name, path in files.items():
        try:
            slices += (
                found := _slices_in(name, path, data, must_be_full, room) if path.suffix != ".hdr" else []
            )
            room -= sum(entry.in_memory.nbytes for entry in found if entry.in_memory is not None)
        except InputError as error:
            skipped.append(error)
    return slices, skipped


def digest_of(slices: Sequence[StoredSlice]) -> str:
    return hashlib.sha256(b"".join(entry.fingerprint for entry in slices)).hexdigest()


def read_slice(entry: StoredSlice) -> np.ndarray:
    """Whitened k-space (coil, row, column) without its padding, with a peak of 1."""
    if entry.in_memory is not None:
        return entry.in_memory
    with open_scan(entry.path, slices=str(entry.number)) as scan:
        return _whitened(scan, _without_padding(scan, scan.read_slice(entry.number)))


def strip_of(kspace: np.ndarray, axis: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """The k-space of `width` adjacent rows (axis 0) or columns of the image, mostly of anatomy."""
    if width == kspace.shape[axis := axis - 2]:
        return kspace
    hybrid = centred_ifft(kspace, (axis,))
    powers = np.convolve(np.square(np.abs(hybrid), dtype=float).sum((0, -3 - axis)), np.ones(width), "valid")
    strip = hybrid.take(rng.choice(len(powers), p=powers / powers.sum()) + np.arange(width), axis)
    return centred_fft(strip, (axis,))
