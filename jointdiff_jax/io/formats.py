"""Tell a file's format from its first bytes, and blame the file when its library fails."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path

import h5py

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.containers import bart
from jointdiff_jax.io.foreign import refuse_foreign


class Format(StrEnum):
    BART = "BART"
    BRUKER = "Bruker"
    HDF5 = "HDF5"
    MATLAB_5 = "MATLAB v5"
    MATLAB_73 = "MATLAB v7.3"
    NPY = "NumPy .npy"
    NPZ = "NumPy .npz"
    SIEMENS = "Siemens .dat"


_SIEMENS_SLOTS = 64  # measurements in one VD, VE or XA file
_SIEMENS_TABLE_BYTES = 10240


def detect(path: Path) -> Format:
    """The format of `path`, whatever its suffix. BART data have no signature: their header's is used."""
    if path.is_dir():
        raise InputError("it is a folder. Name a file in it.")
    if not path.is_file():
        if bart.header_of(path) is not None:
            return Format.BART
        raise InputError("there is no such file. Check the path.")
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise InputError("the file is empty. Copy or export it again.")
    if start.startswith(b"\x93NUMPY"):
        return Format.NPY
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Format.NPZ
    if start.startswith(b"MATLAB 7.3"):
        return Format.MATLAB_73
    if h5py.is_hdf5(path):
        return Format.HDF5
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return Format.MATLAB_5
    if bart.header_of(path) is not None:
        return Format.BART
    is_bruker = path.name in ("fid", "rawdata.job0")  # which have no signature
    if _is_siemens(start) and not is_bruker:
        return Format.SIEMENS
    refuse_foreign(path, start)
    if is_bruker:
        return Format.BRUKER
    if path.suffix.lower() == ".cfl":
        raise InputError(
            f"it has no BART header {path.stem}.hdr with a '# Dimensions' line. Put one beside it."
        )
    if path.suffix.lower() == ".hdr":
        raise InputError("it is not a BART header: it has no '# Dimensions' line. Export it again.")
    raise InputError(
        "it is not a known k-space format. Give raw data as fastMRI or ISMRMRD .h5, BART .cfl, "
        "MATLAB .mat, NumPy .npy or .npz, Siemens .dat, or Bruker's fid or rawdata.job0."
    )


def _is_siemens(start: bytes) -> bool:
    if start[8:15] == b"Config\0":  # VB: the protocol comes first
        return True
    zero, count, offset = (int.from_bytes(start[at : at + 4], "little") for at in (0, 4, 16))
    return zero < 10_000 and 1 <= count <= _SIEMENS_SLOTS and offset == _SIEMENS_TABLE_BYTES


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name `path` in errors. Parsers raise all kinds of exception on damaged files: make them one."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) not in (None, errno.EINVAL):
            raise
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: it is damaged or truncated ({cause}). Copy or export it again.") from error
