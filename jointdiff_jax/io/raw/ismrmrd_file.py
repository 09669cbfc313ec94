"""ISMRMRD files: a group with an XML header and one record for each readout."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays import hdf5
from jointdiff_jax.io.raw.assembly import assemble
from jointdiff_jax.io.raw.ismrmrd_header import parse_encodings
from jointdiff_jax.io.raw.readouts import COUNTERS, READOUT, Kind, Readouts
from jointdiff_jax.io.scan import ReadOptions, Scan

_BLOCK = 128  # records in one read: `ismrmrd.Dataset` takes them singly, which is many times slower


def find_groups(file: h5py.File) -> list[str]:
    """The groups that hold raw data."""
    return [
        name
        for name in file
        if isinstance(group := file.get(name), h5py.Group) and {"xml", "data"} <= {*group}
    ]


def read_scan(file: h5py.File, options: ReadOptions, resources: ExitStack) -> Scan:
    group = file[_choose_group(find_groups(file), options.key)]
    records = group["data"]
    hdf5.check_size(records)
    if not len(records):
        raise InputError("it has a header but no readouts. Export it again.")
    parts = [
        _describe(records[start : start + _BLOCK]["head"], start) for start in range(0, len(records), _BLOCK)
    ]
    table, spaces, dimensions = (np.concatenate(column) for column in zip(*parts, strict=True))

    imaging = table["kind"] == Kind.IMAGING
    space = int(np.bincount(spaces[imaging], minlength=1).argmax())
    encodings = parse_encodings(hdf5.read_text(group["xml"]))
    if space >= len(encodings):
        raise InputError(f"its header lacks encoding {space}, to which the readouts refer. Export it again.")

    def load(rows: np.ndarray) -> Iterator[np.void]:
        for start in range(0, len(rows), _BLOCK):
            addresses, order = np.unique(rows["address"][start : start + _BLOCK], return_inverse=True)
            contiguous = addresses[-1] - addresses[0] + 1 == len(addresses)
            yield from records[slice(addresses[0], addresses[-1] + 1) if contiguous else addresses][order]

    def load_samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        for row, record in zip(rows, load(rows), strict=True):
            yield record["data"].astype(np.float32).view(np.complex64).reshape(row["coils"], row["samples"])

    def load_points(rows: np.ndarray) -> Iterator[np.ndarray]:
        for row, record in zip(rows, load(rows), strict=True):
            yield record["traj"].reshape(row["samples"], -1).T

    readouts = Readouts(
        table[(spaces == space) | (table["kind"] == Kind.NOISE)],
        encodings[space],
        load_samples,
        Path(file.filename).stat().st_size,
        load_points if (dimensions[imaging & (spaces == space)] >= 2).all() else None,
    )
    scan = assemble(readouts, options, resources)
    others = np.count_nonzero(imaging & (spaces != space))
    notes = (f"{others} readouts of other encodings left out",) if others else ()
    return replace(scan, format="ISMRMRD", notes=scan.notes + notes)


def _choose_group(groups: list[str], key: str | None) -> str:
    if key is None and len(groups) == 1:
        return groups[0]
    if key is not None and key.strip("/") in groups:
        return key
    raise InputError(f"its ISMRMRD groups are {', '.join(map(repr, groups))}. Choose one with --key.")


def _describe(heads: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A READOUT table, the encoding of each readout, and the dimensions of its trajectory."""
    table = np.zeros(len(heads), READOUT)
    table["address"] = first + np.arange(len(heads))
    table["kind"], table["reversed"] = _read_flags(heads["flags"])
    for ours, theirs in (
        ("coils", "active_channels"),
        ("samples", "number_of_samples"),
        ("centre", "center_sample"),
        ("discard_pre", "discard_pre"),
        ("discard_post", "discard_post"),
        ("dwell", "sample_time_us"),
        ("position", "position"),
    ):
        table[ours] = heads[theirs]
    for name in (*COUNTERS, "average"):
        table[name] = heads["idx"][name]
    table["line"], table["partition"] = (heads["idx"][f"kspace_encode_step_{n}"] for n in (1, 2))
    table["directions"] = np.stack([heads[name] for name in ("read_dir", "phase_dir", "slice_dir")], axis=1)
    return table, heads["encoding_space_ref"].copy(), heads["trajectory_dimensions"].copy()


def _read_flags(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each readout's kind, and whether it is reversed."""
    with warnings.catch_warnings():  # its import switches on every warning of the process
        import ismrmrd

    def has(*numbers: int) -> np.ndarray:
        return flags & np.uint64(sum(1 << (number - 1) for number in numbers)) != 0

    if has(*range(ismrmrd.ACQ_COMPRESSION1, ismrmrd.ACQ_COMPRESSION4 + 1)).any():
        raise InputError("its readouts are compressed. Export it again without compression.")
    auxiliary = has(
        ismrmrd.ACQ_IS_NAVIGATION_DATA,
        ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
        ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
        ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
        ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    )
    calibration = has(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) & ~has(
        ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
    )
    kinds = np.select(
        [has(ismrmrd.ACQ_IS_NOISE_MEASUREMENT), has(ismrmrd.ACQ_IS_PHASECORR_DATA), auxiliary, calibration],
        [Kind.NOISE, Kind.PHASE_CORRECTION, Kind.OTHER, Kind.CALIBRATION],
        Kind.IMAGING,
    )
    return kinds, has(ismrmrd.ACQ_IS_REVERSE)
