"""ISMRMRD files: a group with an XML header and one record for each readout."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.containers import hdf5
from jointdiff_jax.io.raw.assembly import assemble
from jointdiff_jax.io.raw.epi import runs_both_ways
from jointdiff_jax.io.raw.ismrmrd_header import OFF_GRID, parse_encodings, parse_header
from jointdiff_jax.io.raw.positions import Paths, onto_lines
from jointdiff_jax.io.raw.readouts import COUNTERS, READOUT, USER_COUNTERS, Kind, Loader, Readouts, count_on
from jointdiff_jax.io.scan import ReadOptions, Scan
from jointdiff_jax.io.shots.trajectories import PER_METRE

_BLOCK = 128  # records in one read: `ismrmrd.Dataset` takes them singly, which is many times slower


def find_groups(file: h5py.File) -> list[str]:
    """The groups that hold raw data."""
    return [
        name
        for name in file
        if isinstance(group := file.get(name), h5py.Group) and {"xml", "data"} <= {*group}
    ]


class Records(NamedTuple):
    heads: np.ndarray  # ISMRMRD's acquisition headers (readout,)
    load: Callable[
        [np.ndarray], Iterable[Mapping[str, np.ndarray]]
    ]  # rows of a READOUT table -> data and traj
    size: int  # in bytes


def read_scan(file: h5py.File, options: ReadOptions, resources: ExitStack) -> Scan:
    group = _choose_group(file, options)
    records, heads = group["data"], _heads(group)

    def load(rows: np.ndarray) -> Iterator[Mapping[str, np.ndarray]]:
        for start in range(0, len(rows), _BLOCK):
            addresses, order = np.unique(rows["address"][start : start + _BLOCK], return_inverse=True)
            contiguous = addresses[-1] - addresses[0] + 1 == len(addresses)
            yield from records[slice(addresses[0], addresses[-1] + 1) if contiguous else addresses][order]

    size = Path(file.filename).stat().st_size
    return scan_of(hdf5.read_text(group["xml"]), Records(heads, load, size), options, resources)


def _heads(group: h5py.Group) -> np.ndarray:
    hdf5.check_size(records := group["data"])
    if not len(records):
        raise InputError("it has a header but no readouts. Export it again.")
    return np.concatenate([records[at : at + _BLOCK]["head"].copy() for at in range(0, len(records), _BLOCK)])


def scan_of(xml: bytes, records: Records, options: ReadOptions, resources: ExitStack) -> Scan:
    """For the readouts of a file, or of a stream."""
    (heads, load, size), encodings = records, parse_encodings(xml)
    table = describe(heads, from_siemens=any(encoding.from_siemens for encoding in encodings))
    imaging, spaces = table["kind"] == Kind.IMAGING, heads["encoding_space_ref"]
    space = int(np.bincount(spaces[imaging if imaging.any() else slice(None)]).argmax())
    if space >= len(encodings):
        raise InputError(f"its header lacks encoding {space}, to which the readouts refer. Export it again.")
    encoding, in_space = encodings[space], imaging & (spaces == space)
    if encoding.from_siemens and in_space.any():
        # The converter's limits can be wrong, but it keeps the true centre here.
        stated = zip(heads["idx"]["user"][in_space][0, 5:7].tolist(), encoding.centres, strict=True)
        line, partition = (true or limit for true, limit in stated)
        encoding = replace(encoding, centres=(line, partition))
    counter, idx = encoding.diffusion_counter, heads["idx"]
    others = {"segment": idx["segment"], "average": idx["average"]}
    others |= {f"user_{number}": idx["user"][:, number] for number in range(len(USER_COUNTERS), 8)}
    if counter in others:  # which part no images otherwise
        count_on(table, "set", others[counter].astype(int))
        table["average"] *= counter != "average"
    # A reference scan may have an encoding of its own, and is of use if it covers the same view.
    views = {
        n: other.spanned_by(int(np.median(table["samples"][spaces == n]))).encoded.fov_mm
        for n, other in enumerate(encodings)
        if n in spaces
    }
    alike = [n for n, view in views.items() if np.allclose(view[:2], views[space][:2], 0.02)]
    is_reference = (table["kind"] == Kind.CALIBRATION) & (spaces != space) & np.isin(spaces, alike)
    if is_reference.any():
        encoding = replace(encoding, separate_calibration=True)
    kept = (spaces == space) | is_reference | (table["kind"] == Kind.NOISE)
    is_negated = (encoding.chopped[0] * table["line"] + encoding.chopped[1] * table["partition"]) % 2 == 1
    notes = ["chopped lines negated"] * bool(is_negated.any())
    if encoding.has_pilot_tone:  # its removal spoils the ends of each readout
        for name, count in (("discard_pre", 3), ("discard_post", 1)):
            table[name] = np.maximum(table[name], count)

    def load_samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        for row, record in zip(rows, load(rows), strict=True):
            samples = (
                record["data"].astype(np.float32).view(np.complex64).reshape(row["coils"], row["samples"])
            )
            yield -samples if is_negated[row["address"]] else samples

    def load_points(rows: np.ndarray) -> Iterator[np.ndarray]:
        for row, record in zip(rows, load(rows), strict=True):
            yield record["traj"].reshape(row["samples"], -1).T

    def channels(row: np.void) -> list[str | int]:
        bits = heads["channel_mask"][row["address"]].astype("<u8").view(np.uint8)
        active = np.flatnonzero(np.unpackbits(bits, bitorder="little"))
        return list(active.tolist() if len(active) == row["coils"] else range(row["coils"]))

    has_points = in_space.any() and (heads["trajectory_dimensions"][in_space] >= 2).all()
    readouts = Readouts(
        table[kept], encoding, load_samples, channels, size, load_points if has_points else None
    )
    is_unnamed = encoding.trajectory not in ("epi", *OFF_GRID) and not options.trajectory_units
    if has_points and options.trajectory is None and (encoding.trajectory == "cartesian" or is_unnamed):
        readouts = _placed_by_points(readouts, load_points)
    scan = assemble(readouts, options, resources)
    left_out = np.count_nonzero(~kept & (table["kind"] <= Kind.CALIBRATION))
    notes += [f"{left_out} readouts of other encodings left out"] * bool(left_out)
    return replace(scan, format="ISMRMRD", notes=(*scan.notes, *notes), header=parse_header(xml))


def _placed_by_points(readouts: Readouts, load_points: Loader) -> Readouts:
    """A trajectory overrules the counters, also under a header that says Cartesian."""
    table, encoding = readouts.table.copy(), readouts.encoding
    used = table["kind"] <= (Kind.IMAGING if encoding.separate_calibration else Kind.CALIBRATION)
    paths = Paths.of(np.pad(p[:3], ((0, 3 - len(p[:3])), (0, 0))).T for p in load_points(table[used]))
    may_be_plain = encoding.trajectory == "cartesian" or encoding.from_koma
    if may_be_plain and not np.ptp([paths.first, paths.last], axis=1).any():  # a placeholder
        return replace(readouts, load_points=None)
    matrix, metres = np.array(encoding.encoded.matrix), np.array(encoding.encoded.fov_mm) / 1000
    units = [np.ones(3), matrix, matrix / (2 * np.pi), metres]
    has_one_scale = encoding.from_koma and metres[:2].all() and matrix[:2].all()
    if has_one_scale:  # of unknown size, but the samples of a line are one step apart
        spacing = np.median(
            np.abs(paths.last - paths.first)[:, 0] / np.maximum(table["samples"][used] - 1, 1)
        )
        units = [metres / (metres[0] * (spacing or 1))]
    in_steps = [paths.mapped(np.diag(np.where(to_steps, to_steps, 1))) for to_steps in units]
    for candidate in in_steps if may_be_plain else ():
        if placed := onto_lines(table[used], candidate, encoding):
            table[used], encoding = placed
            return replace(readouts, table=table, encoding=encoding, load_points=None)
    for even in map(Paths.evenly_sampled, in_steps):
        to_samples = (table["samples"][used][0] - 1) / (abs(even.last[0, 0] - even.first[0, 0]) or 1)
        placed = onto_lines(table[used], even.mapped(np.diag([to_samples, 1, 1])), encoding)
        if placed and runs_both_ways(placed[0]):
            table[used] = placed[0]
            return replace(readouts, table=table, encoding=replace(placed[1], trajectory="epi"))
    readouts = replace(readouts, encoding=replace(encoding, trajectory="non-Cartesian"))
    if not has_one_scale:
        return readouts
    per_metre = (matrix[:2] / metres[:2]).max()  # 0.5 is the edge along the finest axis
    return replace(
        readouts, load_points=lambda rows: (per_metre * p for p in load_points(rows)), points_units=PER_METRE
    )


def _choose_group(file: h5py.File, options: ReadOptions) -> h5py.Group:
    groups, key = find_groups(file), options.key
    if key is None and len(groups) == 1:
        return file[groups[0]]
    if key is not None and key.strip("/") in groups:
        return file[key]
    listing = f"its ISMRMRD groups are {', '.join(map(repr, groups))}"
    if not (options.as_noise or options.as_reference):
        raise InputError(f"{listing}. Choose one with --key.")
    wanted = Kind.NOISE if options.as_noise else Kind.CALIBRATION
    for group in map(file.get, reversed(groups)):
        if wanted in _read_flags(_heads(group)["flags"], from_siemens=True)[0]:
            return group
    raise InputError(
        f"{listing}, and none has {wanted.name.lower()} readouts. Give a file of that scan alone."
    )


def describe(heads: np.ndarray, *, from_siemens: bool) -> np.ndarray:
    """A READOUT table."""
    table = np.zeros(len(heads), READOUT)
    table["address"] = np.arange(len(heads))
    table["kind"], table["reversed"] = _read_flags(heads["flags"], from_siemens=from_siemens)
    for ours, theirs in (
        ("coils", "active_channels"),
        ("samples", "number_of_samples"),
        ("centre", "center_sample"),
        ("discard_pre", "discard_pre"),
        ("discard_post", "discard_post"),
        ("dwell", "sample_time_us"),
        ("position", "position"),
        ("acquisition", "acquisition_time_stamp"),
    ):
        table[ours] = heads[theirs]
    table["trigger"] = heads["physiology_time_stamp"][:, 0]
    for name in (*COUNTERS, "average"):
        is_free = name in USER_COUNTERS
        table[name] = heads["idx"]["user"][:, USER_COUNTERS.index(name)] if is_free else heads["idx"][name]
    table["line"], table["partition"] = (heads["idx"][f"kspace_encode_step_{n}"] for n in (1, 2))
    table["directions"] = np.stack([heads[name] for name in ("read_dir", "phase_dir", "slice_dir")], axis=1)
    table["off_centre"] = np.nan_to_num((heads["position"] * heads["read_dir"]).sum(1))
    if from_siemens:  # stated for a forward FFT from k-space to the image, where ours is the inverse
        table["directions"] *= -1
    return table


def _read_flags(flags: np.ndarray, *, from_siemens: bool) -> tuple[np.ndarray, np.ndarray]:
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
        ismrmrd.ACQ_IS_PHASE_STABILIZATION_REFERENCE,
        ismrmrd.ACQ_IS_PHASE_STABILIZATION,
    )
    if not from_siemens:  # whose converter sets this flag on the strongest imaging lines
        auxiliary |= has(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)
    calibration = has(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) & ~has(
        ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING
    )
    kinds = np.select(
        [has(ismrmrd.ACQ_IS_NOISE_MEASUREMENT), has(ismrmrd.ACQ_IS_PHASECORR_DATA), auxiliary, calibration],
        [Kind.NOISE, Kind.PHASE_CORRECTION, Kind.OTHER, Kind.CALIBRATION],
        Kind.IMAGING,
    )
    return kinds, has(ismrmrd.ACQ_IS_REVERSE)
