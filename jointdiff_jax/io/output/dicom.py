"""A result as DICOM MR images, marked as derived and for research."""

import datetime
import math
import unicodedata
import warnings
from collections.abc import Iterator

import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from pydicom.valuerep import format_number_as_ds

from jointdiff_jax import __version__
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.output.planes import Datasets

_LEVELS = {"magnitude": 2**15 - 1, "phase": 2**12}  # some viewers take 16 bits for signed
_UNITS = {"magnitude": ("[arb'U]", "arbitrary unit"), "phase": ("rad", "radian")}
_DIGITS = (3, 8)  # the powers of ten between which the largest rescaled value lies
_NOTICE = "FOR RESEARCH ONLY, NOT FOR DIAGNOSIS"
_UNPLACED = "the scan does not say how it lies in the patient, so the DICOM's orientation is a placeholder"
# These must be there, but may be empty.
_UNKNOWN = (
    "PatientName PatientID PatientBirthDate PatientSex StudyDate StudyTime StudyID AccessionNumber "
    "ReferringPhysicianName PatientPosition PositionReferenceIndicator Manufacturer Laterality ScanOptions "
    "RepetitionTime EchoTime EchoTrainLength"
)


def _decimals(values: object) -> list[str]:
    return [format_number_as_ds(float(f"{value:.9g}")) for value in np.ravel(np.asarray(values, float))]


def _put(image: pydicom.Dataset, keyword: str, value: float | str) -> None:
    """A header's text stays one plain value, and one that DICOM does not allow is left out."""
    kind = pydicom.datadict.dictionary_VR(keyword)
    if isinstance(value, str):
        value = "".join(" " if c == "\\" or unicodedata.category(c)[0] == "C" else c for c in value).strip()
        limit = {"LO": 64, "PN": 64, "SH": 16}.get(kind)
        value = value.encode()[:limit].decode(errors="ignore")
    try:
        checked = _decimals(value)[0] if kind == "DS" else value
        image.add(pydicom.DataElement(keyword, kind, checked, validation_mode=pydicom.config.RAISE))
    except (ValueError, OverflowError):
        warnings.warn(f"the header's {keyword} is not valid in DICOM, and is left out.", stacklevel=1)


def _common(origin: Origin, keep_patient: bool) -> pydicom.Dataset:
    image, now = pydicom.Dataset(), datetime.datetime.now()
    for keyword in _UNKNOWN.split():
        setattr(image, keyword, "")
    image.SpecificCharacterSet, image.SOPClassUID, image.Modality = "ISO_IR 192", MRImageStorage, "MR"
    image.StudyInstanceUID, image.FrameOfReferenceUID = generate_uid(None), generate_uid(None)
    image.PatientName, image.PatientID = "Anonymous^", "anonymous"
    image.ContentDate, image.ContentTime = now.strftime("%Y%m%d"), now.strftime("%H%M%S")
    image.SequenceVariant, image.MRAcquisitionType = "NONE", "3D" * (origin.slices_per_slab > 1)
    image.SoftwareVersions = f"jointdiff {__version__}"
    for keyword, value in origin.header.patient.items() if keep_patient else ():
        _put(image, keyword, value)
    return image


def _put_sequence(
    image: pydicom.Dataset, origin: Origin, place: int, times_ms: dict[str, np.ndarray]
) -> None:
    """The series starts at midnight, so that its times tell nothing of the patient."""
    image.EchoTime = ""
    for keyword, value in origin.sequence_at(place).items():
        _put(image, keyword, value)
    image.ScanningSequence = ["RM", "IR"] if "InversionTime" in image else "RM"  # research mode
    if "acquisition" in times_ms:
        start = datetime.datetime.min + datetime.timedelta(milliseconds=times_ms["acquisition"][place])
        image.AcquisitionTime = start.strftime("%H%M%S.%f")
    if "trigger" in times_ms and "phase" in origin.counters:
        image.ScanOptions, image.TriggerTime = (
            "CG",
            _decimals(times_ms["trigger"][place])[0],
        )  # cardiac gating


def _put_scale(image: pydicom.Dataset, low: float, high: float, levels: int, unit: tuple[str, str]) -> float:
    """Viewers round rescaled values to integers, so those are ours times a power of ten. It is returned."""
    digits = math.floor(math.log10(high))
    factor = 10.0 ** (np.clip(digits, *_DIGITS) - digits)
    image.RescaleIntercept, image.RescaleSlope = _decimals([factor * low, factor * (high - low) / levels])
    image.WindowCenter, image.WindowWidth = _decimals([factor * (low + high) / 2, factor * (high - low)])
    image.VOILUTFunction, image.RescaleType = "LINEAR_EXACT", "US"
    mapping, code = pydicom.Dataset(), pydicom.Dataset()
    code.CodeValue, code.CodeMeaning, code.CodingSchemeDesignator = *unit, "UCUM"
    mapping.MeasurementUnitsCodeSequence, mapping.LUTLabel, mapping.LUTExplanation = (
        [code],
        "jointdiff",
        unit[1],
    )
    mapping.add_new("RealWorldValueFirstValueMapped", "US", 0)
    mapping.add_new("RealWorldValueLastValueMapped", "US", levels)
    mapping.RealWorldValueIntercept, mapping.RealWorldValueSlope = low, (high - low) / levels
    image.RealWorldValueMappingSequence = [mapping]
    return factor


def _planes(origin: Origin) -> tuple[tuple[float, ...], np.ndarray, np.ndarray]:
    """The voxel size, and each slice's directions and corner."""
    geometry = origin.geometry
    size = (1.0, 1.0, 1.0) if geometry is None else geometry.voxel_size
    if geometry is not None and geometry.corners is not None:
        left, _, right = np.linalg.svd(geometry.planes)  # headers round them, and DICOM wants them exact
        return size, left @ right, geometry.corners
    warnings.warn(f"{_UNPLACED}{', as is its pixel size' * (geometry is None)}.", stacklevel=1)
    depths = origin.slice_numbers if origin.positions is None else origin.positions
    return size, np.tile(np.eye(3)[[1, 0, 2]], (len(depths), 1, 1)), np.outer(depths, [0, 0, size[2]])


def dicom_images(
    result: Datasets, origin: Origin, record: str, *, with_phase: bool, keep_patient: bool
) -> Iterator[tuple[str, pydicom.Dataset]]:
    """Each file's name and content. The content is reused, so save it before taking the next."""
    image, (size, directions, corners) = _common(origin, keep_patient), _planes(origin)
    image.file_meta = pydicom.dataset.FileMetaDataset()
    image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    image.PixelSpacing, image.SliceThickness = _decimals(size[:2]), _decimals(size[2])[0]
    image.DerivationDescription = f"{_NOTICE}. Reconstructed under a learnt prior: {record}"[:1024]
    is_placed = origin.geometry is not None and origin.geometry.corners is not None
    if not is_placed:  # or a viewer would lay the placeholder over the patient's other series
        image.FrameOfReferenceUID = generate_uid(None)
    echoes = origin.counters.get("contrast", np.zeros(len(corners), int))
    times = {place: time for frames in origin.frames() for time, place in _times(frames, echoes)}
    times_ms = origin.times_ms()
    peak = max(float(_finite(values).max()) for values in result["reconstruction"]) or 1.0

    for number, kind in enumerate(("magnitude", "phase")[: 1 + with_phase]):
        low, high = (-np.pi, np.pi) if kind == "phase" else (0.0, peak)
        factor = _put_scale(image, low, high, _LEVELS[kind], _UNITS[kind])
        image.SeriesInstanceUID, image.SeriesNumber = generate_uid(None), 1001 + number
        image.SeriesDescription = f"jointdiff {kind}, research only"
        image.ImageType = ["DERIVED", "SECONDARY", "OTHER", kind[0].upper(), "RESEARCH"]
        for place, values in enumerate(result["phase" if kind == "phase" else "reconstruction"]):
            levels = np.rint((np.maximum(_finite(values), low) - low) / (high - low) * _LEVELS[kind])
            image.SOPInstanceUID = generate_uid(None)
            image.set_pixel_data(levels.astype(np.uint16), "MONOCHROME2", 16, generate_instance_uid=False)
            image.InstanceNumber, image.ImagePositionPatient = place + 1, _decimals(corners[place])
            image.ImageOrientationPatient = _decimals(directions[place, [1, 0]].round(8))
            image.EchoNumbers = int(echoes[place]) + 1
            image.AcquisitionNumber = image.TemporalPositionIdentifier = times[place] + 1
            _put_sequence(image, origin, place, times_ms)
            cause = result["poor_fit_cause"][place].decode()
            remarks = [
                _NOTICE,
                f"DO NOT TRUST ({cause})" * bool(cause),
                "ORIENTATION UNKNOWN" * (not is_placed),
                f"Rescaled values are {factor:g} times the {kind}" * bool(factor != 1),
            ]
            image.ImageComments = ". ".join(filter(None, remarks))
            yield f"{kind}_{place + 1:05}.dcm", image


def _finite(values: np.ndarray) -> np.ndarray:
    """A slice that diverged is marked, and must not spoil the others' scale."""
    return np.nan_to_num(values.astype(float), posinf=0, neginf=0)


def _times(frames: list[int], echoes: np.ndarray) -> Iterator[tuple[int, int]]:
    """Each frame's number among those of its echo, and its place."""
    for echo in np.unique(echoes[frames]):
        yield from enumerate(place for place in frames if echoes[place] == echo)
