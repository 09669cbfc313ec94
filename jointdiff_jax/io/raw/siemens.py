"""Siemens raw files (.dat), parsed by twixtools.

The walk over the blocks is done here: `twixtools.read_twix` keeps every block in memory, and goes on
past damage.
"""

import contextlib
import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from twixtools import geometry, hdr_def, helpers, twixprot
from twixtools.mdb import Mdb

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.raw.assembly import assemble
from jointdiff_jax.io.raw.ismrmrd_header import Encoding, Space
from jointdiff_jax.io.raw.readouts import READOUT, Kind, Readouts
from jointdiff_jax.io.scan import ReadOptions, Scan

_TRUNCATED = "it is truncated, or the scan was aborted. Copy it from the scanner again."
_SHORTEST_BLOCK = 128
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_THREE_DIMENSIONAL = 4
_INTEGRATED_CALIBRATION = (1, 2)
_NOISE_BANDWIDTH = 0.793  # of the receiver's filter, as siemens_to_ismrmrd writes it


def read_scan(path: Path, options: ReadOptions, resources: ExitStack) -> Scan:
    """The file's last measurement. Earlier ones are adjustments, of which only noise is used."""
    file, size = resources.enter_context(path.open("rb")), path.stat().st_size
    multi_raid = bool(helpers.idea_version_check(file)[0])
    *adjustments, measurement = _measurements(file, size, multi_raid)
    protocol = _protocol(file, measurement)
    table, centres = _describe(file, measurement, multi_raid, protocol)
    for adjustment in reversed(adjustments):
        if not (table["kind"] == Kind.NOISE).any():
            earlier, _ = _describe(file, adjustment, multi_raid, _protocol(file, adjustment))
            table = np.concatenate([table, earlier[earlier["kind"] == Kind.NOISE]])

    def load_samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        for row in rows:
            file.seek(row["address"])
            yield Mdb(file, multi_raid).data.reshape(row["coils"], row["samples"])

    encoding = _encoding(protocol, centres)
    if protocol.get("sFastImaging", {}).get("lEPIFactor", 1) > 1 and table["reversed"].any():
        encoding = replace(encoding, trajectory="epi")
    scan = assemble(Readouts(table, encoding, load_samples, size), options, resources)
    return replace(scan, format="Siemens .dat")


def _measurements(file: BinaryIO, size: int, multi_raid: bool) -> list[range]:
    """The bytes of each measurement."""
    if not multi_raid:
        return [range(size)]
    file.seek(0)
    header = np.fromfile(file, hdr_def.MultiRaidFileHeader, count=1)
    if not len(header):
        raise InputError(_TRUNCATED)
    entries = header[0]["entry"][: header[0]["hdr"]["count_"]]
    spans = [(int(entry["off_"]), int(entry["len_"])) for entry in entries]
    if any(start + length > size for start, length in spans):
        raise InputError(_TRUNCATED)
    return [range(start, start + length if length else size) for start, length in spans]


def _protocol(file: BinaryIO, measurement: range) -> Mapping[str, Any]:
    if _first_block(file, measurement) not in measurement:
        raise InputError(_TRUNCATED)
    file.seek(measurement.start)
    with contextlib.redirect_stdout(io.StringIO()):  # twixtools prints what it cannot parse
        return dict(twixprot.parse_twix_hdr(file)["MeasYaps"])


def _first_block(file: BinaryIO, measurement: range) -> int:
    file.seek(measurement.start)
    return measurement.start + int.from_bytes(file.read(4), "little")


def _blocks(file: BinaryIO, measurement: range, multi_raid: bool) -> Iterator[Mdb]:
    address = _first_block(file, measurement)
    while address + _SHORTEST_BLOCK <= measurement.stop:
        file.seek(address)
        block = Mdb(file, multi_raid)
        if block.is_flag_set("ACQEND"):
            return
        address += int(block.dma_len)
        if block.dma_len < _SHORTEST_BLOCK or address > measurement.stop:
            break
        if not block.is_flag_set("SYNCDATA"):
            yield block
    raise InputError(_TRUNCATED)


def _describe(
    file: BinaryIO, measurement: range, multi_raid: bool, protocol: Mapping[str, Any]
) -> tuple[np.ndarray, tuple[int | None, int | None]]:
    """A READOUT table, and the counters of the central line and partition."""
    dwell_us = (protocol.get("sRXSPEC", {}).get("alDwellTime") or [0])[0] / 1000
    centres: tuple[int | None, int | None] = (None, None)

    def rows() -> Iterator[np.ndarray]:
        nonlocal centres
        for block in _blocks(file, measurement, multi_raid):
            row = _row(block, dwell_us)
            if row["kind"] == Kind.IMAGING:
                centres = block.mdh.CenterLin, block.mdh.CenterPar
            yield row

    return np.fromiter(rows(), READOUT), centres


def _row(block: Mdb, dwell_us: float) -> np.ndarray:
    head, counter, place = block.mdh, block.mdh.Counter, block.mdh.SliceData.SlicePos
    if block.is_flag_set("SLICE_ACCEL_REFSCAN"):
        raise InputError(
            "it is a simultaneous multi-slice scan. Separate the slices with another tool first."
        )
    if block.is_image_scan() and any((counter.Ida, counter.Idb, counter.Idc, counter.Idd, counter.Ide)):
        warnings.warn(
            "the sequence uses free counters (Ida to Ide); their readouts are averaged.", stacklevel=1
        )
    row = np.zeros((), READOUT)
    values = {
        "address": block.mem_pos,
        "kind": _kind(block),
        "reversed": block.is_flag_set("REFLECT"),
        "coils": head.UsedChannels,
        "samples": head.SamplesInScan,
        "centre": head.CenterCol,
        "discard_pre": head.CutOff.Pre,
        "discard_post": head.CutOff.Post,
        "line": counter.Lin,
        "partition": counter.Par,
        "average": counter.Ave,
        "repetition": counter.Rep,
        "set": counter.Set,
        "phase": counter.Phs,
        "contrast": counter.Eco,
        "slice": counter.Sli,
        "dwell": dwell_us,
        "position": (place.Sag, place.Cor, place.Tra),
        "directions": _directions(head.SliceData.Quaternion),
    }
    for name, value in values.items():
        row[name] = value
    return row


def _kind(block: Mdb) -> Kind:
    if block.is_flag_set("NOISEADJSCAN"):
        return Kind.NOISE
    if block.is_flag_set("PHASCOR"):
        return Kind.PHASE_CORRECTION
    if block.is_flag_set("RETRO_DUMMYSCAN"):
        return Kind.OTHER
    if block.is_image_scan():
        return Kind.IMAGING
    auxiliary = ("RTFEEDBACK", "HPFEEDBACK", "PHASESTABSCAN", "REFPHASESTABSCAN")
    is_calibration = block.is_flag_set("PATREFSCAN") and not any(map(block.is_flag_set, auxiliary))
    return Kind.CALIBRATION if is_calibration else Kind.OTHER


def _directions(quaternion: np.ndarray) -> np.ndarray:
    """(3, 3): readout, phase and slice in the patient's axes, with the signs of twixtools' geometry."""
    if not abs(np.linalg.norm(quaternion) - 1) < 1e-4:
        return np.zeros((3, 3))
    phase, readout, normal = geometry.quat_to_rotmat(*quaternion).T
    return -np.stack([readout, phase, normal])


def _encoding(protocol: Mapping[str, Any], centres: tuple[int | None, int | None]) -> Encoding:
    kspace, plane = protocol["sKSpace"], protocol["sSliceArray"]["asSlice"][0]
    volume = kspace.get("ucDimension") == _THREE_DIMENSIONAL
    base = int(kspace["lBaseResolution"])
    fov = tuple(float(plane[name]) for name in ("dReadoutFOV", "dPhaseFOV", "dThickness"))
    oversampling = (
        geometry.internal_os,
        1 + kspace.get("dPhaseOversamplingForDialog", 0),
        1 + kspace.get("dSliceOversamplingForDialog", 0) * volume,
    )
    partitions, images = (int(kspace[name]) if volume else 1 for name in ("lPartitions", "lImagesPerSlab"))
    encoded = Space(
        (geometry.internal_os * base, int(kspace["lPhaseEncodingLines"]), partitions),
        tuple(size * factor for size, factor in zip(fov, oversampling, strict=True)),
    )
    return Encoding(
        encoded=encoded,
        recon=Space((base, round(base * fov[1] / fov[0]), images), fov),
        centres=centres,
        trajectory=_TRAJECTORIES.get(kspace.get("ucTrajectory", 1), "non-Cartesian"),
        separate_calibration=protocol.get("sPat", {}).get("ucRefScanMode", 1) not in _INTEGRATED_CALIBRATION,
        noise_bandwidth=_NOISE_BANDWIDTH,
    )
