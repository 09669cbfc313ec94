"""NumPy's .npy and .npz, without ever unpickling and without loading a whole volume."""

import functools
import math
import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.containers.lazy_array import LazyArray, check_length, on_disk
from jointdiff_jax.io.limits import check_declared_size


def open_npy(path: Path, resources: ExitStack) -> LazyArray:
    file = resources.enter_context(path.open("rb"))
    shape, column_major, dtype = _read_header(file, path.stat().st_size)
    return on_disk(lambda: file, shape, dtype, file.tell(), column_major)


def open_npz(path: Path, resources: ExitStack) -> dict[str, LazyArray]:
    archive = resources.enter_context(zipfile.ZipFile(path))
    copies = resources.enter_context(ExitStack())  # it stays in use after `resources` are handed to the scan

    @functools.cache
    def unpack(member: zipfile.ZipInfo) -> IO[bytes]:
        """A member can only be read from its start, so the one that is used goes to a temporary file."""
        copy = copies.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with archive.open(member) as source:
            shutil.copyfileobj(source, copy)
        copy.flush()
        return copy

    arrays = {}
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            check_declared_size(member.file_size, path.stat().st_size)
            with archive.open(member) as file:
                shape, column_major, dtype = _read_header(file, member.file_size)
                array = on_disk(functools.partial(unpack, member), shape, dtype, file.tell(), column_major)
            arrays[member.filename.removesuffix(".npy")] = array
    return arrays


def _read_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], bool, np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, column_major, dtype = read(file)
    if min(shape, default=0) < 0:
        raise InputError("its header declares a negative size. Save the array again.")
    if not dtype.hasobject:  # those are pickles of any length, and are refused when chosen
        check_length(shape, dtype, min(size - file.tell(), math.prod(shape) * dtype.itemsize))
    return shape, column_major, dtype
