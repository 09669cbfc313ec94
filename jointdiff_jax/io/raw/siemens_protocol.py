"""The few facts that are used of a Siemens measurement's protocol."""

import contextlib
import io
import re
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np
from twixtools import geometry, twixprot

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.origin import SIEMENS_TICK_MS, Header
from jointdiff_jax.io.raw.ismrmrd_header import Encoding, Space
from jointdiff_jax.physics.ramps import Ramps

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_THREE_DIMENSIONAL, _TRAPEZOID = 4, 2
_CMRR_BANDS = 11
_INVERSIONS = (1, 2)  # slice-selective, or not
_PATIENT = {
    "PatientName": "tPatientName",
    "PatientID": "PatientID",
    "PatientBirthDate": "PatientBirthDay",
    "FrameOfReferenceUID": "FrameOfReference",
}
_INTEGRATED_CALIBRATION = (1, 2)
_NOISE_BANDWIDTH = 0.793  # of the receiver's filter, as siemens_to_ismrmrd writes it
# For each channel: its element, an FFT scale, and the real and imaginary part of its correction factor.
_CHANNEL = r'\{\s*\{\s*"[^"]*"\s*\}\s*\{[^{}]*\}\s*\{([^{}]*)\}\s*\{([^{}]*)\}\s*\}\s*'
_CHANNELS = rf'dRawDataCorrectionFactorIm">\s*\{{[^{{}}]*\}}[\s}}]*\{{\s*((?:{_CHANNEL})+)'


class Protocol:
    def __init__(self, file: BinaryIO) -> None:
        """`file` stands at the start of the measurement."""
        with contextlib.redirect_stdout(io.StringIO()):  # twixtools prints what it cannot parse
            buffers = twixprot.parse_twix_hdr(file)
        self._fields: Mapping[str, Any] = dict(buffers["MeasYaps"])
        self._texts: list[str] = [text for name, text in buffers.items() if name.endswith("_raw")]

    @property
    def is_pulseq(self) -> bool:
        return "pulseq" in str(self._fields.get("tSequenceFileName")).lower()

    @property
    def is_epi(self) -> bool:
        return self._fields.get("sFastImaging", {}).get("lEPIFactor", 1) > 1

    @property
    def dwell_us(self) -> float:
        return (self._fields.get("sRXSPEC", {}).get("alDwellTime") or [0])[0] / 1000

    @property
    def bands(self) -> int:
        """How many slices are excited at once. CMRR's sequences keep that in a place of their own."""
        is_cmrr = "cmrr" in str(self._fields.get("tSequenceFileName")).lower()
        factors = self._numbers("alICEProgramPara")[_CMRR_BANDS:][:is_cmrr]
        return int(max([self._fields.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1), *factors]))

    def _numbers(self, name: str) -> list[float]:
        pattern = rf'"{name}">\s*\{{\s*(?:<\w+>\s*\S+\s+)*((?:-?[0-9.]+\s*)+)'
        found = next(filter(None, (re.search(pattern, text) for text in self._texts)), None)
        return list(map(float, found[1].split())) if found else []

    def ramps(self) -> Ramps | None:
        """None unless an EPI samples on them."""

        def number(name: str) -> float:
            return [*self._numbers(name), 0.0][0]

        if (mode := number("alRegridMode")) > _TRAPEZOID:
            raise InputError("it is an EPI scan with sinusoidal ramps. Regrid it first, as with Gadgetron.")
        up, flat, down = (number(f"alRegrid{name}Time") for name in ("Rampup", "Flattop", "Rampdown"))
        ramps = Ramps(up, flat, down or up, number("aflRegridADCDuration"))
        return ramps if mode == _TRAPEZOID and ramps.up and ramps.sampling else None

    def header(self) -> Header:
        fields, has_times = self._fields, not self.is_pulseq  # whose protocol has placeholders for the times

        def text(name: str) -> str:
            found = (
                re.search(rf'<Param\w+\."{name}">\s*\{{\s*"?([^"{{}}]*?)"?\s*\}}', buffer)
                for buffer in self._texts
            )
            return next((match[1] for match in found if match and match[1]), "")

        def numbers(name: str, per_unit: int = 1000) -> tuple[float, ...]:
            values = fields.get(name) or [] if has_times else []
            return tuple(value / per_unit for value in values if isinstance(value, int | float))

        listed = {"RepetitionTime": numbers("alTR")[:1], "FlipAngle": numbers("adFlipAngleDegree", 1)}
        if fields.get("sPrepPulses", {}).get("ucInversion") in _INVERSIONS:
            listed["InversionTime"] = numbers("alTI")
        sequence: dict[str, float | str] = {
            keyword: values[0] for keyword, values in listed.items() if values
        }
        if re.fullmatch("[A-Z]{3,4}", position := text("PatientPosition")):
            sequence["PatientPosition"] = position
        patient = {keyword: value for keyword, name in _PATIENT.items() if (value := text(name))}
        lists = {keyword: values for keyword, values in listed.items() if len({*values} - {0}) > 1}
        return Header(
            sequence=sequence,
            echo_times=numbers("alTE"),
            lists=lists,
            tick_ms=SIEMENS_TICK_MS,
            patient=patient,
        )

    def elements(self) -> list[str]:
        """The names of the coil elements, in the order of their channels."""
        selects = self._fields.get("sCoilSelectMeas", {}).get("aRxCoilSelectData")
        listed = (selects or self._fields.get("asCoilSelectMeas") or [{}])[0].get("asList", [])
        by_channel = {
            entry.get("lADCChannelConnected") or entry.get("lRxChannelConnected", 0): entry["sCoilElementID"]
            for entry in listed
            if entry and "sCoilElementID" in entry
        }
        return [f"{name.get('tCoilID')} {name.get('tElement')}" for _, name in sorted(by_channel.items())]

    def correction_factors(self) -> np.ndarray:
        """complex64 (channel,) for lines flagged RAWDATACORRECTION; empty if the header has none."""
        found = next(filter(None, (re.search(_CHANNELS, text) for text in self._texts)), None)
        parts = re.findall(_CHANNEL, found[1]) if found else []
        return np.array(
            [complex(*(float(x.strip() or 0) for x in pair)) or 1 for pair in parts], np.complex64
        )

    def encoding(self, centres: tuple[int | None, int | None]) -> Encoding:
        protocol = self._fields
        kspace, plane = protocol["sKSpace"], protocol["sSliceArray"]["asSlice"][0]
        volume = kspace.get("ucDimension") == _THREE_DIMENSIONAL
        base = int(kspace["lBaseResolution"])
        fov = tuple(float(plane[name]) for name in ("dReadoutFOV", "dPhaseFOV", "dThickness"))
        oversampling = (
            geometry.internal_os,
            1 + kspace.get("dPhaseOversamplingForDialog", 0),
            1 + kspace.get("dSliceOversamplingForDialog", 0) * volume,
        )
        partitions, images = (
            int(kspace[name]) if volume else 1 for name in ("lPartitions", "lImagesPerSlab")
        )
        encoded = Space(
            (geometry.internal_os * base, int(kspace["lPhaseEncodingLines"]), partitions),
            tuple(size * factor for size, factor in zip(fov, oversampling, strict=True)),
        )
        parts = protocol.get("sSliceAcceleration", {}).get("lFOVShiftFactor", 0)
        parts *= protocol.get("sPat", {}).get("lAccelFactPE", 1)  # of the view that the measured lines span
        return Encoding(
            encoded=encoded,
            recon=Space((base, round(base * fov[1] / fov[0]), images), fov),
            centres=centres,
            trajectory=_TRAJECTORIES.get(kspace.get("ucTrajectory", 1), "non-Cartesian"),
            separate_calibration=protocol.get("sPat", {}).get("ucRefScanMode", 1)
            not in _INTEGRATED_CALIBRATION,
            bands=self.bands,
            band_shift=1 / parts if self.bands > 1 and parts else 0.0,
            noise_bandwidth=_NOISE_BANDWIDTH,
        )
