"""Read magnitude images from the files of an archive."""

import collections
import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, cast

import h5py
import numpy as np
from ml_collections import ConfigDict
from PIL import Image

from jointdiff_jax.io.containers.hdf5 import read_text
from jointdiff_jax.io.raw.ismrmrd_header import parse_header
from jointdiff_jax.training.data.screening import what_else
from jointdiff_jax.training.data.slicing import evenly_spaced, magnitude, unit_range, volume_slices

_MOST_TIME_POINTS = 4
_DICOM_PREAMBLE = 128
_NOT_MAGNITUDE = {"P", "PHASE", "PHASE MAP", "REAL", "IMAGINARY"}


class Contents(NamedTuple):
    images: Iterable[np.ndarray]  # each (row, column)
    subject: str = ""  # if the file names one
    doubt: str = ""  # what it shows, if that is no anatomy


def read_images(path: Path, data: ConfigDict) -> tuple[list[np.ndarray], str]:
    """A file's images as float16 in [0, 1], and its subject or "". Raises if it gives none."""
    contents, images, doubts = _reader_for(path)(path, data), [], collections.Counter[str]()
    for plane in contents.images:
        if (image := unit_range(magnitude(plane))) is not None:
            images.append(image.astype(np.float16))
            doubts[contents.doubt or what_else(plane) if data.screening else ""] += 1
    if not images:
        raise ValueError("its images are blank or tiny")
    if doubt := doubts.most_common(1)[0][0]:
        raise ValueError(f"it looks like {doubt}; --set data.screening=false takes it all the same")
    return images, contents.subject


def _reader_for(path: Path) -> Callable[[Path, ConfigDict], Contents]:
    name = path.name.lower()
    for suffixes, reader in (
        ((".nii", ".nii.gz"), _read_nifti),
        ((".png",), _read_png),
        ((".npy",), _read_npy),
        ((".npz",), _read_npz),
        ((".h5", ".hdf5"), _read_fastmri),
        ((".dcm", ".ima"), _read_dicom),
    ):
        if name.endswith(suffixes):
            return reader
    with path.open("rb") as file:
        start = file.read(_DICOM_PREAMBLE + 4)
    # Old archives leave out the preamble and begin with a tag of group 2 or 8.
    if start[_DICOM_PREAMBLE:] == b"DICM" or start[:2] in (b"\x02\x00", b"\x08\x00"):
        return _read_dicom
    raise ValueError("not fastMRI .h5, DICOM, NIfTI, PNG, .npy or .npz")


def _read_nifti(path: Path, data: ConfigDict) -> Contents:
    import nibabel  # slow to import, and only NIfTI files need it

    nifti = cast(nibabel.Nifti1Image, nibabel.load(path))
    if nifti.ndim == 2:
        return Contents([np.asarray(nifti.dataobj)])

    def slices() -> Iterator[np.ndarray]:
        times = list(np.ndindex(nifti.shape[3:]))
        for index in evenly_spaced(len(times), _MOST_TIME_POINTS):
            volume = magnitude(np.asarray(nifti.dataobj[(..., *times[index])]))
            yield from volume_slices(volume, nifti.header.get_zooms()[:3], per_axis=data.slices_per_axis)

    return Contents(slices())


def _read_png(path: Path, data: ConfigDict) -> Contents:
    with Image.open(path, formats=["PNG"]) as picture:
        is_deep = picture.mode.startswith("I")  # 16 bits, which "L" would clip
        return Contents([np.asarray(picture if is_deep else picture.convert("L"))])


def _read_npy(path: Path, data: ConfigDict) -> Contents:
    return _planes(np.lib.format.open_memmap(path, mode="r"))  # refuses pickled objects


def _read_npz(path: Path, data: ConfigDict) -> Contents:
    with np.load(path, allow_pickle=False) as arrays:
        names = ["images"] if "images" in arrays else arrays.files
        if len(names) != 1 or names == ["kspace"]:
            raise ValueError(f"it holds {', '.join(names) or 'nothing'}; name the array of images `images`")
        return _planes(arrays[names[0]])


def _planes(array: np.ndarray) -> Contents:
    if (array := array.squeeze()).ndim < 2:
        raise ValueError(f"its shape is {array.shape}, not (..., row, column)")
    return Contents(array[index] for index in np.ndindex(array.shape[:-2]))


def _read_fastmri(path: Path, data: ConfigDict) -> Contents:
    with h5py.File(path, "r") as file:
        if "reconstruction_rss" not in file:
            raise ValueError("it has no reconstruction_rss")
        volume = file["reconstruction_rss"]
        if volume.ndim != 3:
            raise ValueError(f"reconstruction_rss is {volume.shape}, not (slice, row, column)")
        count = min(data.central_slices or len(volume), len(volume))
        first = (len(volume) - count) // 2
        return Contents(volume[first : first + count], patient_in(file, data))


def patient_in(file: h5py.File, data: ConfigDict) -> str:
    """By fastMRI's attribute, or by its header."""
    patient = file.attrs.get("patient_id", "")
    if not patient and data.screening and "ismrmrd_header" in file:
        patient = parse_header(read_text(file["ismrmrd_header"])).patient.get("PatientID", "")
    return patient.decode() if isinstance(patient, bytes) else str(patient)


def _read_dicom(path: Path, data: ConfigDict) -> Contents:
    import pydicom  # slow to import, and only DICOM archives need it

    header = pydicom.dcmread(path, force=True)
    if "TransferSyntaxUID" not in header.file_meta:
        header.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    if "PixelData" not in header:
        raise ValueError("a DICOM file without an image")
    colours = header.get("PhotometricInterpretation", "")
    if not colours.startswith("MONOCHROME"):
        raise ValueError(f"a colour image ({colours})")
    is_magnitude = _magnitude_frames(header)
    if not any(is_magnitude):
        raise ValueError("a phase image, or a real or imaginary part")
    frames = pydicom.pixels.apply_modality_lut(header.pixel_array, header)
    frames = frames.reshape(-1, header.Rows, header.Columns).astype(np.float32)[is_magnitude]
    if "MOSAIC" in np.atleast_1d(header.get("ImageType", [])):
        frames = _mosaic_tiles(header, frames[0])
    if colours == "MONOCHROME1":  # white is the lowest value
        frames = frames.max() - frames
    subject = header.get("PatientID") or header.get("StudyInstanceUID") or header.get("SeriesInstanceUID")
    is_screen = "SCREEN" in str(header.get("ImageType", "")) or header.get("BurnedInAnnotation") == "YES"
    return Contents(frames, str(subject or ""), "a saved screen, or has text in its pixels" * is_screen)


def _magnitude_frames(header: Any) -> list[bool]:
    """An enhanced file says what it holds for all its frames, or for each."""
    shared = header.get("SharedFunctionalGroupsSequence") or []
    count = int(header.get("NumberOfFrames") or 1)

    def is_magnitude(groups: list[Any]) -> bool:
        for described in [
            *(item for group in groups for item in group.get("MRImageFrameTypeSequence", [])),
            header,
        ]:
            if (component := described.get("ComplexImageComponent", "MIXED")) != "MIXED":
                return component == "MAGNITUDE"
            if "FrameType" in described or described is header:
                kinds = described.get("FrameType") or header.get("ImageType", [])
                return not _NOT_MAGNITUDE & set(np.atleast_1d(kinds)[2:]) and "MIXED" not in described.get(
                    "ComplexImageComponent", ""
                )
        return False

    each = header.get("PerFrameFunctionalGroupsSequence") or []
    return [is_magnitude([*each[frame : frame + 1], *shared]) for frame in range(count)]


def _mosaic_tiles(header: Any, mosaic: np.ndarray) -> np.ndarray:
    """Siemens lays a volume's slices side by side, and keeps their number in private fields."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the module calls itself experimental
        from nibabel.nicom import csareader

    count = getattr(header.get((0x0019, 0x100A)), "value", None)
    if isinstance(count, bytes):
        count = int.from_bytes(count, "little")
    if not count and (private := csareader.get_csa_header(header)):
        count = csareader.get_n_mosaic(private)
    matrix = max(header.get("AcquisitionMatrix") or [0])
    across = math.ceil(math.sqrt(count)) if count else matrix and max(mosaic.shape) / matrix
    if not across or any(size % across for size in mosaic.shape):
        raise ValueError("a mosaic that does not say how many slices it has")
    rows, columns = (int(size // across) for size in mosaic.shape)
    return (
        mosaic.reshape(int(across), rows, -1, columns)
        .swapaxes(1, 2)
        .reshape(-1, rows, columns)[: count or None]
    )
