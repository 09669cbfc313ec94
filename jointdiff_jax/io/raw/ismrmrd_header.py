"""The few facts that are used of an ISMRMRD XML header, which fastMRI files carry too.

The schema classes of `ismrmrd` refuse a header over any missing or unknown element, used or not.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from xml.etree import ElementTree

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.origin import Header

_NUMBER = re.compile(r"\s*[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?\s*")
# By DICOM's keywords.
_NUMBERS = {
    "RepetitionTime": "sequenceParameters/TR",
    "InversionTime": "sequenceParameters/TI",
    "FlipAngle": "sequenceParameters/flipAngle_deg",
    "MagneticFieldStrength": "acquisitionSystemInformation/systemFieldStrength_T",
}
_PATIENT = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientSex": "subjectInformation/patientGender",
    "StudyDate": "studyInformation/studyDate",
    "StudyTime": "studyInformation/studyTime",
    "StudyID": "studyInformation/studyID",
    "StudyInstanceUID": "studyInformation/studyInstanceUID",
    "StudyDescription": "studyInformation/studyDescription",
    "AccessionNumber": "studyInformation/accessionNumber",
    "ReferringPhysicianName": "studyInformation/referringPhysicianName",
    "ProtocolName": "measurementInformation/protocolName",  # typed by hand, so it may hold a name
    "FrameOfReferenceUID": "measurementInformation/frameOfReferenceUID",
}


@dataclass(frozen=True)
class Space:
    """Along (readout, phase, partition); zero where the header is silent."""

    matrix: tuple[int, ...]
    fov_mm: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Encoding:
    encoded: Space
    recon: Space
    centres: tuple[int | None, int | None] = (None, None)  # the counters of the central line and partition
    maxima: tuple[int | None, int | None] = (None, None)
    trajectory: str = "cartesian"
    separate_calibration: bool | None = None  # None where the header is silent
    multiband: bool = False
    from_siemens: bool = False  # through a converter, which has habits
    noise_bandwidth: float = 1.0


def parse_encodings(xml: bytes) -> list[Encoding]:
    try:
        root = ElementTree.fromstring(xml.strip(b"\0 \t\r\n"))
        return [_encoding(element, root) for element in root.findall("{*}encoding")]
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"its XML header is damaged ({error}). Export the file again.") from error


def parse_header(xml: bytes) -> Header:
    """For XML that `parse_encodings` takes. No image needs this, so what is unreadable is left out."""
    root = ElementTree.fromstring(xml.strip(b"\0 \t\r\n"))

    def positive(texts: Iterable[str | None]) -> list[float]:
        return [
            float(text) for text in texts if text and _NUMBER.fullmatch(text) and 0 < float(text) < math.inf
        ]

    sequence: dict[str, float | str] = {
        keyword: number for keyword, path in _NUMBERS.items() for number in positive([_text(root, path)])
    }
    if re.fullmatch("[A-Z]{3,4}", position := _text(root, "measurementInformation/patientPosition")):
        sequence["PatientPosition"] = position
    patient = {keyword: text for keyword, path in _PATIENT.items() if (text := _text(root, path))}
    for keyword in patient.keys() & {"PatientBirthDate", "StudyDate", "StudyTime"}:
        patient[keyword] = re.sub("[-:]", "", patient[keyword][: 8 if keyword == "StudyTime" else 10])
    echo_times = positive(echo.text for echo in root.findall("{*}sequenceParameters/{*}TE"))
    return Header(sequence=sequence, echo_times=tuple(echo_times), patient=patient)


def last_counters(xml: bytes) -> dict[str, int]:
    """The highest value of each counter that numbers the frames or averages of a slice."""
    root = ElementTree.fromstring(xml.strip(b"\0 \t\r\n"))
    names = ("average", "contrast", "phase", "repetition", "set")
    return {name: int(_number(root, f"encoding/encodingLimits/{name}/maximum") or 0) for name in names}


def _encoding(element: ElementTree.Element, root: ElementTree.Element) -> Encoding:
    def limits(name: str) -> tuple[int | None, int | None]:
        line, partition = (
            _number(element, f"encodingLimits/kspace_encoding_step_{n}/{name}") for n in (1, 2)
        )
        return None if line is None else int(line), None if partition is None else int(partition)

    def space(name: str) -> Space:
        return Space(
            matrix=tuple(int(_number(element, f"{name}/matrixSize/{axis}") or 0) for axis in "xyz"),
            fov_mm=tuple(_number(element, f"{name}/fieldOfView_mm/{axis}") or 0.0 for axis in "xyz"),
        )

    mode = _text(element, "parallelImaging/calibrationMode")
    is_epi = "EPI" in _text(element, "trajectoryDescription/identifier")
    return Encoding(
        encoded=space("encodedSpace"),
        recon=space("reconSpace"),
        centres=limits("center"),
        maxima=limits("maximum"),
        trajectory="epi" if is_epi else _text(element, "trajectory").lower() or "cartesian",
        separate_calibration=mode in ("separate", "external") if mode not in ("", "other") else None,
        multiband=(_number(element, "parallelImaging/multiband/multiband_factor") or 1) > 1,
        from_siemens="siemens" in _text(root, "acquisitionSystemInformation/systemVendor").lower(),
        noise_bandwidth=_number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth") or 1.0,
    )


def _text(element: ElementTree.Element, path: str) -> str:
    return element.findtext("/".join(f"{{*}}{tag}" for tag in path.split("/")), "").strip()


def _number(element: ElementTree.Element, path: str) -> float | None:
    if not (text := _text(element, path)):
        return None
    if not 0 <= float(text) < math.inf:
        raise ValueError(f"{path} is {text[:20]}")
    return float(text)
