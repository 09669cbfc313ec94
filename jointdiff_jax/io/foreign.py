"""Name the raw formats that we do not read, each with the way to one that we do."""

import re
from pathlib import Path

import h5py

from jointdiff_jax.errors import InputError

_GE = "GE raw data. Convert it with ge_to_ismrmrd"
_PHILIPS = "Philips raw data. Convert the .raw, .lab and .sin files with philips_to_ismrmrd"
_PHILIPS_LIST = "Philips raw data. Convert the .data and .list files with PTBresearch/philips_ismrmrd"
_BRUKER = "a Bruker file without imaging k-space. Give the scan's fid or rawdata.job0"
_MRD = "MRD version 2. Convert it with mrd_to_ismrmrd, and save that stream as an ISMRMRD .h5"
_BY_CONTENT = {
    rb"^version https://git-lfs": "a Git LFS pointer, not the data. Fetch them with `git lfs pull`",
    rb"GE_MED_NMR|INVALIDNMR": _GE,
    rb'^yardl|^\{\s*"yardl"': _MRD,
    rb"^##TITLE=": _BRUKER,
    rb"(?s)^.{128}DICM": "a DICOM image, without k-space. Export the raw data from the scanner",
}
_BY_NAME = {r"p\d{5}.*\.7": _GE, r".*\.(lab|sin|cpx)": _PHILIPS, r"ser|2dseq|rawdata\.job[1-9]": _BRUKER}
_BY_PARTNER = {
    (".raw", ".lab"): _PHILIPS,
    (".raw", ".sin"): _PHILIPS,
    (".data", ".list"): _PHILIPS_LIST,
    (".list", ".data"): _PHILIPS_LIST,
}


class ForeignFormatError(InputError):
    def __init__(self, what: str) -> None:
        super().__init__(f"it is {what}.")


def refuse_foreign(path: Path, start: bytes) -> None:
    """`start` is the file's first few hundred bytes."""
    found = [what for pattern, what in _BY_CONTENT.items() if re.search(pattern, start)]
    found += [what for pattern, what in _BY_NAME.items() if re.fullmatch(pattern, path.name.lower())]
    found += [
        what
        for (suffix, partner), what in _BY_PARTNER.items()
        if path.suffix.lower() == suffix and path.with_suffix(partner).exists()
    ]
    if found:
        raise ForeignFormatError(found[0])


def refuse_foreign_hdf5(file: h5py.File) -> None:
    names = {name.lower() for name in file}
    if "mrd" in names and isinstance(file.get("Mrd"), h5py.Group):
        raise ForeignFormatError(_MRD)
    is_named = {"data", "header"} <= names and Path(file.filename).name.startswith("ScanArchive")
    if is_named or "H5ArchiveVersion" in file.attrs or {"downloaddata.xml", "header.xml"} <= names:
        raise ForeignFormatError(_GE)
