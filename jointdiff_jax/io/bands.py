"""Slices that were excited at once. Each band is a slice of the scan, and reads the samples of them all."""

from dataclasses import replace

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.scan import Scan

SIMULTANEOUS = (
    "it is a simultaneous multi-slice (multiband) scan, whose shift it does not state. Pass --multiband "
    "FACTOR,SHIFT, as in 2,1/2 for two bands that lie half a field of view apart."
)


def checked_multiband(multiband: object) -> tuple[int, float]:
    values = np.asarray(multiband)
    is_pair = values.shape == (2,) and values.dtype.kind in "iuf"
    if not (is_pair and values[0] >= 2 and values[0] % 1 == 0 and abs(values[1]) < 1):
        raise InputError(
            "--multiband takes the number of bands, and the share of the field of view by which each is "
            f"shifted from the last, as in 3,1/3. It cannot be {multiband!r}."
        )
    return int(values[0]), float(values[1])


def repeated(scan: Scan, frames: int, factor: int) -> Scan:
    """An array's slices, once for each band."""
    sources = np.tile(np.arange(scan.shape[0]).reshape(frames, -1), factor).ravel()
    points = scan.trajectory
    return replace(
        scan,
        shape=(len(sources), *scan.shape[1:]),
        read_slice=lambda number: scan.read_slice(sources[number]),
        trajectory=points
        if points is None or points.ndim < 4
        else points[list(map(scan.group_of, sources.tolist()))],
    )


def with_bands(scan: Scan, factor: int, shift: float) -> Scan:
    """In each frame, the first bands come first. Band b has the phase 2 pi b shift n in line or shot n."""
    if scan.slices_per_slab > 1:
        raise InputError("--multiband is for 2D scans, and this one is 3D. Leave it out.")
    count = len(np.unique(np.asarray(scan.positions))) if scan.names_its_frames else scan.shape[0]
    axis = scan.phase_axis if scan.trajectory is None else 0
    lines = np.arange(size := scan.shape[2 + axis]) - size // 2 * (scan.trajectory is None)
    return replace(
        scan,
        bands=np.arange(scan.shape[0])
        .reshape(-1, factor, count // factor)
        .swapaxes(1, 2)
        .reshape(-1, factor),
        band_phases=np.expand_dims(2 * np.pi * shift * np.outer(range(factor), lines), 2 - axis),
        bart_axes=(),
        notes=(*scan.notes, f"{factor} bands, each shifted by {shift:.3g}"),
    )
