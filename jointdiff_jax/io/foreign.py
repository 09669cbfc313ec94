"""Name the raw formats that we do not read, each with the way to one that we do."""

import re
from pathlib import Path

import h5py

from jointdiff_jax.errors import InputError

_GE = "GE raw data. Convert it with ge_to_ismrmrd"
_PHILIPS = "Philips raw data. Convert the .raw, .lab and .sin files with philips_to_ismrmrd"
_BRUKER = "Bruker raw data. Convert the scan's folder with bruker_to_ismrmrd"
_MRD = "MRD version 2. Convert it with mrd_to_ismrmrd, and save that stream as an ISMRMRD .h5"
_BY_CONTENT = {
    rb"^version https://git-lfs": "a Git LFS pointer, not the data. Fetch them with `git lfs pull`",
    rb"GE_MED_NMR|INVALIDNMR": _GE,
    rb'^yardl|^\{\s*"yardl"': _MRD,
    rb"^##TITLE=": _BRUKER,
    rb"(?s)^.{128}DICM": "a DICOM image, without k-space. Export the raw data from the scanner",
}
_BY_NAME = {r"p\d{5}.*\.7": _GE, r".*\.(lab|sin|cpx)": _PHILIPS, r"fid|ser|rawdata\.job\d+": _BRUKER}
_PHILIPS_PAIRS = {".raw": (".lab", ".sin"), ".data": (".list",), ".list": (".data",)}


class ForeignFormatError(InputError):
    def __init__(self, what: str) -> None:
        super().__init__(f"it is {what}.")


def refuse_foreign(path: Path, start: bytes) -> None:
    """`start` is the file's first few hundred bytes."""
    found = [what for pattern, what in _BY_CONTENT.items() if re.search(pattern, start)]
    found += [what for pattern, what in _BY_NAME.items() if re.fullmatch(pattern, path.name.lower())]
    partners = _PHILIPS_PAIRS.get(path.suffix.lower(), ())
    found += [_PHILIPS for suffix in partners if path.with_suffix(suffix).exists()]
    if found:
        raise ForeignFormatError(found[0])


def refuse_foreign_hdf5(file: h5py.File) -> None:
    names = {name.lower() for name in file}
    if "mrd" in names and isinstance(file.get("Mrd"), h5py.Group):
        raise ForeignFormatError(_MRD)
    is_named = {"data", "header"} <= names and Path(file.filename).name.startswith("ScanArchive")
    if is_named or "H5ArchiveVersion" in file.attrs or {"downloaddata.xml", "header.xml"} <= names:
        raise ForeignFormatError(_GE)
