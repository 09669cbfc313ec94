"""Regroup data that arrive row by row into slices, through a temporary file instead of memory."""

import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.domain import is_centred_kspace, to_image
from jointdiff_jax.io.limits import check_shape


class Spool:
    """complex64 (slice, coil, row, column) on disk, zero until written."""

    def __init__(self, shape: tuple[int, int, int, int], resources: ExitStack) -> None:
        check_shape(shape)
        self.shape = shape
        slices, coils, rows, columns = shape
        self._row_bytes = 8 * coils * columns
        self._file = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._file.truncate(slices * rows * self._row_bytes)

    def write_row(self, row: int, block: np.ndarray, first_slice: int = 0) -> None:
        """`block` is (slice, coil, column)."""
        for number, line in enumerate(as_complex64(block), first_slice):
            self._file.seek((number * self.shape[2] + row) * self._row_bytes)
            self._file.write(line.tobytes())

    def read_slice(self, number: int) -> np.ndarray:
        _, coils, rows, columns = self.shape
        self._file.seek(number * rows * self._row_bytes)
        values = np.frombuffer(self._file.read(rows * self._row_bytes), np.complex64)
        return values.reshape(rows, coils, columns).swapaxes(0, 1).copy()


def as_complex64(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):  # the scan's own check reports infinities
        return np.ascontiguousarray(values, np.complex64)


def slice_volume(
    spool: Spool,
    read_row: Callable[[int], np.ndarray],
    *,
    first_slice: int = 0,
    kept: slice = slice(None),
    check_domain: bool = False,
) -> None:
    """Fill `spool` from 3D k-space by an inverse FFT along the readout, of which `kept` become slices.

    `read_row` gives (readout, coil, column).
    """
    samples_at, lines = np.zeros(1, int), 0
    strongest, peak = None, 0.0
    for row in range(spool.shape[2]):
        block = as_complex64(read_row(row))
        if not np.isfinite(block).all():
            raise InputError("it holds NaN or infinity. Repair the data or export them again.")
        measured = block.any(1)
        if measured.any():
            samples_at, lines = samples_at + measured.sum(1), lines + int(measured.any(0).sum())
            if (row_peak := float(np.abs(block).max())) > peak:
                strongest, peak = block, row_peak
            spool.write_row(row, to_image(block, (0,))[kept], first_slice)
    if strongest is None:
        return
    first, last = np.flatnonzero(samples_at)[[0, -1]]
    if samples_at[first : last + 1].mean() < 0.9 * lines:
        raise InputError("3D data need a fully sampled readout axis. Name that axis 'readout' in --axes.")
    if check_domain and not is_centred_kspace(strongest.swapaxes(0, 1)):
        raise InputError(
            "the volume does not look like centred 3D k-space. If it is a stack of slices, say so, as in "
            "--axes row,column,slice,coil; if it is centred 3D k-space, pass --domain kspace."
        )
    if last + 1 - first < 0.9 * len(samples_at):
        warnings.warn(
            "the readout is partial and is filled with zeros, which blurs across slices.", stacklevel=2
        )
