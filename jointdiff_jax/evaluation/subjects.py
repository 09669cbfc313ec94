"""Fully sampled scans, and the reference images that they give."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.metrics import SSIM_WINDOW
from jointdiff_jax.io import Scan, open_scan
from jointdiff_jax.io.domain import to_image
from jointdiff_jax.io.scan import middle
from jointdiff_jax.physics.masks import acceleration

UNNAMED_CONTRAST = "unnamed"
_FULLY_SAMPLED = 1.05  # integer raw data hold a few exact zeros
_FINGERPRINT_SIDE = 32


@dataclass(frozen=True, kw_only=True)
class Subject:
    """One file to evaluate on."""

    name: str
    path: Path
    reading: Mapping[str, Any] = field(default_factory=dict)  # keyword arguments of `open_scan`
    central: int | None = None  # keep only this many slices around the middle
    contrast: str | None = None  # overrules the file's own

    @contextmanager
    def open(self) -> Iterator[Scan]:
        with open_scan(self.path, **self.reading) as scan:
            numbers = scan.slice_numbers
            count = min(self.central or len(numbers), len(numbers))
            first = len(numbers) // 2 - count // 2
            yield replace(scan, slice_numbers=numbers[first : first + count])

    def find_contrast(self) -> str:
        """The given contrast, or else fastMRI's attribute `acquisition`."""
        if self.contrast or not h5py.is_hdf5(self.path):
            return self.contrast or UNNAMED_CONTRAST
        with h5py.File(self.path, "r") as file:
            value = file.attrs.get("acquisition", UNNAMED_CONTRAST)
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def check(self, scan: Scan) -> None:
        """Refuse a scan that gives no reference."""
        if scan.trajectory is not None:
            raise InputError(f"{self.path} has a trajectory. Give fully sampled Cartesian scans.")
        if min(scan.crop or scan.image_shape) < SSIM_WINDOW:
            raise InputError(f"{self.path} is too small to score. Check --axes.")
        for number in scan.slice_numbers:
            measured = np.asarray(scan.read_slice(number).any(0))
            if not measured.any():
                raise InputError(f"{self.path}: slice {number} is empty. Leave it out with --slices.")
            if (factor := acceleration(measured, scan.support)) > _FULLY_SAMPLED:
                raise InputError(
                    f"{self.path} is already undersampled ({factor:.2f} times), so it has no reference. "
                    "Give fully sampled scans; `jointdiff recon` takes this one."
                )


def coil_images(kspace: np.ndarray) -> np.ndarray:
    """(coil, row, column), in double precision so that squares of any scale stay finite."""
    return to_image(kspace.astype(np.complex128))


def reference_image(scan: Scan, kspace: np.ndarray) -> np.ndarray:
    """The root sum of squares of one fully sampled slice (coil, row, column), cropped as the header asks."""
    return np.linalg.norm(scan.cropped(coil_images(kspace)), axis=0).astype(np.float32)


def fingerprints(scan: Scan) -> set[str]:
    """A digest for each slice of the file, chosen or not, that outlasts conversion, rescaling and padding.

    It holds only which of two neighbours near the centre of k-space is the stronger.
    """
    rows, columns = (middle(size, min(size, _FINGERPRINT_SIDE)) for size in scan.image_shape)
    centres = (scan.read_slice(number)[:, rows, columns] for number in range(scan.shape[0]))
    strengths = (np.abs(centre).sum(0, dtype=np.float64) for centre in centres if centre.any())
    return {
        hashlib.sha256(np.packbits(np.diff(strength) > 0).tobytes()).hexdigest() for strength in strengths
    }
