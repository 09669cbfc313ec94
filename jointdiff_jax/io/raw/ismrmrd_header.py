"""The few facts that are used of an ISMRMRD XML header, which fastMRI files carry too.

The schema classes of `ismrmrd` refuse a header over any missing or unknown element, used or not.
"""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from xml.etree import ElementTree

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.origin import SIEMENS_TICK_MS, Header
from jointdiff_jax.physics.ramps import Ramps

_NUMBER = re.compile(r"\s*[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?\s*")
OFF_GRID = ("radial", "goldenangle", "spiral")
_ROUNDED_UP = 1.05
_PLACEHOLDER_TI = 300  # which Siemens' protocols have when there is no inversion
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
    bands: int = 1  # slices that are excited at once
    band_shift: float = 0.0  # from one to the next, as a share of the field of view; 0 if it is not known
    dwell_us: float = 0.0  # if the readouts' own is a placeholder
    echo_spacing_us: float = 0.0  # between the lines of an EPI
    from_siemens: bool = False  # through a converter, which has habits
    from_koma: bool = False  # the simulator, whose trajectories have one scale for all axes
    noise_bandwidth: float = 1.0
    segments: int = 1
    chopped: tuple[bool, bool] = (False, False)  # whether odd lines, and odd partitions, are negated
    has_pilot_tone: bool = False
    ramps: Ramps | None = None  # of EPI
    diffusion_counter: str = ""  # ISMRMRD's name of that which numbers the directions

    @property
    def partitions(self) -> int:
        """How many were to be measured. The encoded matrix may count zero filling too."""
        return self.encoded.matrix[2] if self.maxima[1] is None else self.maxima[1] + 1

    def spanned_by(self, samples: int) -> "Encoding":
        """An EPI readout spans the encoded matrix with any number of samples, so more give a wider view."""
        (width, *matrix), (length, *fov_mm) = self.encoded.matrix, self.encoded.fov_mm
        if self.trajectory != "epi" or not width or (samples < width and self.ramps is None):
            return self
        return replace(self, encoded=Space((samples, *matrix), (length * samples / width, *fov_mm)))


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

    listed = {
        keyword: positive(item.text for item in root.findall(_path(path)))
        for keyword, path in _NUMBERS.items()
    }
    if _is_from(root, "siemens") and {*listed["InversionTime"]} == {_PLACEHOLDER_TI}:
        del listed["InversionTime"]
    sequence: dict[str, float | str] = {keyword: values[0] for keyword, values in listed.items() if values}
    if re.fullmatch("[A-Z]{3,4}", position := _text(root, "measurementInformation/patientPosition")):
        sequence["PatientPosition"] = position
    patient = {keyword: text for keyword, path in _PATIENT.items() if (text := _text(root, path))}
    for keyword in patient.keys() & {"PatientBirthDate", "StudyDate", "StudyTime"}:
        patient[keyword] = re.sub("[-:]", "", patient[keyword][: 8 if keyword == "StudyTime" else 10])
    echo_times = positive(echo.text for echo in root.findall("{*}sequenceParameters/{*}TE"))
    return Header(
        sequence=sequence,
        echo_times=tuple(echo_times),
        lists={keyword: tuple(values) for keyword, values in listed.items() if len({*values}) > 1},
        tick_ms=SIEMENS_TICK_MS * _is_from(root, "siemens"),
        patient=patient,
    )


def last_counters(xml: bytes) -> dict[str, int]:
    """The highest value of each counter that numbers the frames or averages of a slice."""
    root = ElementTree.fromstring(xml.strip(b"\0 \t\r\n"))
    names = ["average", "contrast", "phase", "repetition", "set"]
    names += ["segment"] * (_text(root, "sequenceParameters/diffusionDimension") == "segment")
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
    trajectory, times = _text(element, "trajectory").lower(), _parameters(element, "trajectoryDescription")
    # Siemens' converter describes any scan with ramp times as EPI.
    may_be_epi = trajectory == "epi" or (trajectory not in OFF_GRID and times.get("etl") != 1)
    ramps = _ramps(times) if may_be_epi else None
    is_epi = ramps or (may_be_epi and "EPI" in _text(element, "trajectoryDescription/identifier").upper())
    user = _parameters(root, "userParameters")
    return Encoding(
        encoded=space("encodedSpace"),
        recon=space("reconSpace"),
        centres=limits("center"),
        maxima=limits("maximum"),
        trajectory="epi" if is_epi else trajectory or "cartesian",
        separate_calibration=mode in ("separate", "external") if mode not in ("", "other") else None,
        bands=int(_number(element, "parallelImaging/multiband/multiband_factor") or 1),
        echo_spacing_us=1000 * (_number(root, "sequenceParameters/echo_spacing") or 0),
        from_siemens=_is_from(root, "siemens"),
        from_koma=_is_from(root, "koma"),
        segments=int(_number(element, "encodingLimits/segment/maximum") or 0) + 1,
        chopped=(user.get("ChopY") == 0, user.get("ChopZ") == 0),
        ramps=ramps,
        diffusion_counter=_text(root, "sequenceParameters/diffusionDimension"),
        has_pilot_tone=user.get("PilotTone") == 1,
        noise_bandwidth=_number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth") or 1.0,
    )


def _ramps(times: dict[str, float]) -> Ramps | None:
    if not {"rampUpTime", "flatTopTime"} <= times.keys():
        return None
    trapezoid = times["rampUpTime"], times["flatTopTime"], times.get("rampDownTime", times["rampUpTime"])
    sampling = times.get("numSamples", 0) * times.get("dwellTime", 0)
    if not 0 < sampling <= _ROUNDED_UP * sum(trapezoid):
        sampling = sum(trapezoid) - 2 * times.get("acqDelayTime", 0)
    if sampling <= 0 or not math.isfinite(sum(trapezoid)):
        raise ValueError("the times of its EPI readout leave no room for samples")
    return Ramps(*trapezoid, sampling)


def _is_from(root: ElementTree.Element, vendor: str) -> bool:
    return vendor in _text(root, "acquisitionSystemInformation/systemVendor").lower()


def _parameters(element: ElementTree.Element, path: str) -> dict[str, float]:
    """Those under `path` that hold a number, whatever their declared type."""
    pairs = ((_text(item, "name"), _text(item, "value")) for item in element.findall(_path(path) + "/*"))
    return {name: float(value) for name, value in pairs if _NUMBER.fullmatch(value)}


def _path(path: str) -> str:
    return "/".join(f"{{*}}{tag}" for tag in path.split("/"))


def _text(element: ElementTree.Element, path: str) -> str:
    return element.findtext(_path(path), "").strip()


def _number(element: ElementTree.Element, path: str) -> float | None:
    if not (text := _text(element, path)):
        return None
    if not 0 <= float(text) < math.inf:
        raise ValueError(f"{path} is {text[:20]}")
    return float(text)
