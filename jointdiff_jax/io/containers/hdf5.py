"""The arrays of an HDF5 file, which MATLAB v7.3 files are too."""

import math
from pathlib import Path

import h5py
import numpy as np

from jointdiff_jax.io.containers.lazy_array import Index, LazyArray
from jointdiff_jax.io.limits import check_declared_size

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


def open_arrays(file: h5py.File, *, matlab: bool = False) -> dict[str, LazyArray]:
    """Every dataset by its path. With `matlab` the axes are in MATLAB's order, which is reversed."""
    arrays = {}

    def add(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset) and item.shape is not None and not name.startswith("#"):
            arrays[name] = _stored(item, reverse=matlab)

    file.visititems(add)
    for name in file.keys() - arrays.keys():  # links, which the walk leaves out
        add(name, file.get(name))
    return arrays


def check_size(dataset: h5py.Dataset) -> None:
    if not dataset.is_virtual:
        declared = math.prod(dataset.shape) * dataset.dtype.itemsize
        check_declared_size(declared, Path(dataset.file.filename).stat().st_size)


def read_text(dataset: h5py.Dataset) -> bytes:
    """A string stored as a scalar, as a list of one, or as bytes."""
    check_size(dataset)
    value = np.asarray(dataset[()])
    return value.tobytes() if value.dtype.kind in "iu" else bytes(value.ravel()[0])


def _stored(dataset: h5py.Dataset, *, reverse: bool) -> LazyArray:
    fields = dataset.dtype.names if dataset.dtype.names in _COMPLEX_FIELDS else None

    def read(index: Index) -> np.ndarray:
        check_size(dataset)
        part = np.asarray(dataset[index[::-1] if reverse else index])
        if fields:
            part = part[fields[0]] + 1j * part[fields[1]]
        return part.T if reverse else part

    shape = dataset.shape[::-1] if reverse else dataset.shape
    return LazyArray(shape, np.dtype(complex) if fields else dataset.dtype, read, column_major=reverse)
