"""Regroup data that arrive row by row into slices, through a temporary file instead of memory."""

import tempfile
import warnings
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.limits import check_shape
from jointdiff_jax.physics.fourier import centred_ifft


class Spool:
    """complex64 (slice, coil, row, column) on disk, zero until written."""

    def __init__(
        self, shape: tuple[int, int, int, int], resources: ExitStack, matrix: tuple[int, int] | None = None
    ) -> None:
        """With the `matrix` of a trajectory, rows are shots and columns are samples."""
        check_shape(shape, matrix)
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
    axis: str = "readout",
    is_meant_partial: bool = False,
) -> None:
    """Fill `spool` from 3D k-space by an inverse FFT along `axis`, of which `kept` become slices.

    `read_row` gives (`axis`, coil, column).
    """
    samples_at, lines = np.zeros(1, int), 0
    for row in range(spool.shape[2]):
        block = as_complex64(read_row(row))
        if not np.isfinite(block).all():
            raise InputError("it holds NaN or infinity. Repair the data or export them again.")
        measured = block.any(1)
        if measured.any():
            samples_at, lines = samples_at + measured.sum(1), lines + int(measured.any(0).sum())
            spool.write_row(row, centred_ifft(block, (0,))[kept], first_slice)
    if not lines:
        return
    first, last = np.flatnonzero(samples_at)[[0, -1]]
    if samples_at[first : last + 1].mean() < 0.9 * lines:
        raise InputError(
            f"3D data must be fully sampled along one axis, and its axis '{axis}' has gaps, so it is "
            "undersampled. If another axis has none, give that this name in --axes."
        )
    if last + 1 - first < 0.9 * len(samples_at) and not is_meant_partial:
        warnings.warn(
            f"the {axis} axis is partial and is filled with zeros, which blurs across slices.", stacklevel=2
        )
