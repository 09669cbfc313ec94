"""An array in a file, read in parts."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.limits import MAX_SLICE_BYTES
from jointdiff_jax.io.scan import spell_shape

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class LazyArray:
    """Shape and type are known at once; `read` takes one entry per axis."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]
    column_major: bool = False

    def read_all(self) -> np.ndarray:
        """The whole of an array that should be small, such as a mask."""
        if self.dtype.kind not in "biufc" or math.prod(self.shape) * self.dtype.itemsize > MAX_SLICE_BYTES:
            raise InputError(f"expected a small array of numbers, but found {self}. Check the file.")
        return np.asarray(self.read((slice(None),) * len(self.shape)))

    def paired(self) -> "LazyArray":
        """Complex values, from real and imaginary parts that alternate along the last axis."""

        def read(index: Index) -> np.ndarray:
            parts = self.read((*index[:-1], slice(None)))
            return (parts[..., ::2] + 1j * parts[..., 1::2])[..., index[-1]]

        return LazyArray((*self.shape[:-1], self.shape[-1] // 2), np.dtype(complex), read, self.column_major)

    def __str__(self) -> str:
        return f"{spell_shape(self.shape)} {self.dtype.name}"


def in_memory(array: np.ndarray) -> LazyArray:
    return LazyArray(array.shape, array.dtype, array.__getitem__)


def on_disk(
    open_file: Callable[[], IO[bytes]],
    shape: tuple[int, ...],
    dtype: np.dtype,
    offset: int,
    column_major: bool,
) -> LazyArray:
    """Raw numbers at `offset` of the file that `open_file` gives on each read."""

    def read(index: Index) -> np.ndarray:
        # A map per read, since pages of a lasting one would count as the process's memory.
        mapped = np.memmap(open_file(), dtype, "r", offset, shape, "F" if column_major else "C")
        return np.array(mapped[index])

    return LazyArray(shape, dtype, read, column_major)


def check_length(shape: tuple[int, ...], dtype: np.dtype, available_bytes: int) -> None:
    declared = math.prod(shape) * dtype.itemsize
    if declared != available_bytes:
        raise InputError(
            f"the header declares {spell_shape(shape)} values ({declared:,} bytes), but there are "
            f"{available_bytes:,} bytes. It is truncated or its header is wrong; copy or export it again."
        )
