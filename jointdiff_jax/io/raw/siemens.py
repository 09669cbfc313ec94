"""Siemens raw files (.dat), parsed by twixtools.

The walk over the blocks is done here: `twixtools.read_twix` keeps every block in memory, and goes on
past damage.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np
from twixtools import geometry, hdr_def, helpers
from twixtools.mdb import Mdb

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.domain import refuse_epi
from jointdiff_jax.io.raw import pulseq
from jointdiff_jax.io.raw.assembly import assemble
from jointdiff_jax.io.raw.readouts import READOUT, USER_COUNTERS, Kind, Readouts
from jointdiff_jax.io.raw.siemens_protocol import Protocol
from jointdiff_jax.io.scan import ReadOptions, Scan

_TRUNCATED = "it is truncated, or the scan was aborted. Copy it from the scanner again."
_NO_FACTORS = (
    "some lines ask for raw data correction, but the header has no factor for each channel. "
    "They are left as they are, so the contrast may be wrong."
)
_SHORTEST_BLOCK = 128


def read_scan(path: Path, options: ReadOptions, resources: ExitStack) -> Scan:
    """The file's last measurement. Earlier ones are adjustments, of which only noise is used."""
    file, size = resources.enter_context(path.open("rb")), path.stat().st_size
    multi_raid = bool(helpers.idea_version_check(file)[0])
    protocols = {span: _protocol(file, span) for span in _measurements(file, size, multi_raid)}
    *adjustments, (measurement, protocol) = protocols.items()
    table, centres = _describe(file, measurement, multi_raid, protocol)
    factors = protocol.correction_factors()

    def block_at(row: np.void) -> Mdb:
        file.seek(row["address"])
        return Mdb(file, multi_raid)

    def load_samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        for row in rows:
            block = block_at(row)
            samples = block.data.reshape(row["coils"], row["samples"])
            if block.is_flag_set("RAWDATACORRECTION") and row["address"] in measurement:
                if len(factors) == len(samples):
                    samples = samples * factors[:, None]
                else:
                    warnings.warn(_NO_FACTORS, stacklevel=1)
            yield samples

    def channels(row: np.void) -> list[str | int]:
        numbers = [head.ChannelId for head in block_at(row).channel_hdr or []]
        if len(set(numbers)) != row["coils"]:
            numbers = list(range(row["coils"]))
        names = next(found for span, found in protocols.items() if row["address"] in span).elements()
        return [names[number] if max(numbers) < len(names) else number for number in numbers]

    encoding = protocol.encoding(centres)
    if protocol.is_epi and table["reversed"].any():
        encoding = replace(encoding, trajectory="epi", ramps=protocol.ramps())
    readouts = Readouts(table, encoding, load_samples, channels, size)
    sequence = options.sequence or next(filter(Path.is_file, [path.with_suffix(".seq")]), None)
    is_placed = options.trajectory is not None or options.as_noise
    if sequence is not None and not is_placed:
        readouts = pulseq.with_sequence(readouts, sequence)
    elif protocol.is_pulseq:
        readouts = pulseq.without_protocol(readouts) if is_placed else pulseq.without_sequence(readouts)
    for adjustment, earlier_protocol in reversed(adjustments):
        if not (readouts.table["kind"] == Kind.NOISE).any():
            earlier, _ = _describe(file, adjustment, multi_raid, earlier_protocol)
            readouts = replace(
                readouts, table=np.append(readouts.table, earlier[earlier["kind"] == Kind.NOISE])
            )
    scan = replace(assemble(readouts, options, resources), format="Siemens .dat", header=protocol.header())
    if is_placed:
        return scan
    if sequence is not None:
        return replace(scan, notes=(*scan.notes, f"positions from {sequence.name}"))
    if protocol.is_pulseq:
        probe = scan.read_slice(scan.shape[0] // 2)
        if options.domain is None:
            refuse_epi(probe)
        pulseq.check_is_plain(probe)
    return scan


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


def _protocol(file: BinaryIO, measurement: range) -> Protocol:
    if _first_block(file, measurement) not in measurement:
        raise InputError(_TRUNCATED)
    file.seek(measurement.start)
    return Protocol(file)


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
    file: BinaryIO, measurement: range, multi_raid: bool, protocol: Protocol
) -> tuple[np.ndarray, tuple[int | None, int | None]]:
    """A READOUT table, and the counters of the central line and partition."""
    centres: tuple[int | None, int | None] = (None, None)

    def rows() -> Iterator[np.ndarray]:
        nonlocal centres
        for block in _blocks(file, measurement, multi_raid):
            row = _row(block, protocol.dwell_us)
            if row["kind"] == Kind.IMAGING:
                centres = block.mdh.CenterLin, block.mdh.CenterPar
            yield row

    return np.fromiter(rows(), READOUT), centres


def _row(block: Mdb, dwell_us: float) -> np.ndarray:
    head, counter, place = block.mdh, block.mdh.Counter, block.mdh.SliceData.SlicePos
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
        **dict(
            zip(USER_COUNTERS, (counter.Ida, counter.Idb, counter.Idc, counter.Idd, counter.Ide), strict=True)
        ),
        "dwell": dwell_us,
        "off_centre": head.ReadOutOffcentre,
        "acquisition": head.TimeStamp,
        "trigger": head.PMUTimeStamp,
        "position": (place.Sag, place.Cor, place.Tra),
        "directions": _directions(head.SliceData.Quaternion),
    }
    for name, value in values.items():
        row[name] = value
    return row


def _kind(block: Mdb) -> Kind:
    if block.is_flag_set("NOISEADJSCAN"):
        return Kind.NOISE
    if block.is_flag_set("PHASCOR") or block.is_flag_set("SLICE_ACCEL_PHASCOR"):
        return Kind.PHASE_CORRECTION
    if block.is_flag_set("SLICE_ACCEL_REFSCAN"):
        return Kind.SINGLE_BAND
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
