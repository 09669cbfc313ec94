"""Pulseq scans, whose protocol is a placeholder. The .seq file says where each sample lies."""

import codecs
import contextlib
import io
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.raw.ismrmrd_header import Space
from jointdiff_jax.io.raw.positions import Paths, onto_lines
from jointdiff_jax.io.raw.readouts import COUNTERS, Kind, Readouts
from jointdiff_jax.io.trajectories import PER_METRE

_STILL = 0.05  # cycles per field of view: less than this is no encoding


class _Sequence(NamedTuple):
    points: np.ndarray  # (sample, 3) in 1/m, in the order of acquisition
    excitations: np.ndarray  # (sample,): how many came before
    refocusings: np.ndarray  # (sample,)
    frequencies: np.ndarray  # (1 + excitation,): the offsets that select slices
    fov: np.ndarray  # (3,) in metres
    has_labels: bool


def _read(path: Path) -> _Sequence:
    import pypulseq  # it imports pyplot, which takes a second

    content = path.read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_wide else "utf-8-sig", "replace")
    if "[BLOCKS]" not in text:
        raise InputError(f"{path} is not a Pulseq sequence. Give the .seq file that the scanner ran.")
    sequence = pypulseq.Sequence()
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            plain = Path(folder, "plain.seq")  # pypulseq takes a name, and reads in the locale's encoding
            plain.write_text("\n".join(map(str.strip, text.splitlines())) + "\n\n", "ascii", "replace")
            sequence.read(str(plain), detect_rf_use=None)  # None: guessed only where the file cannot say
            points, _, excitations, refocusings, times = sequence.calculate_kspace()
            frequencies = sequence.rf_times()[1][0]
            has_labels = "LIN" in sequence.evaluate_labels()
    except OSError:
        raise
    except Exception as error:  # its parser has no exception type of its own
        raise InputError(
            f"pypulseq cannot read {path} ({type(error).__name__}: {str(error)[:80]}). "
            "Copy it again, or give the positions with --trajectory."
        ) from error
    fov = np.ravel(sequence.definitions.get("FOV", []))
    if fov.dtype.kind not in "if" or len(fov) not in (2, 3) or not (fov > 0).all():
        raise InputError(f"{path} does not define its FOV. Add a line such as 'FOV 0.25 0.25 0.005' to it.")
    fov = np.append(fov / (1000 if fov.max() > 1 else 1), 0.001)[:3]  # old files have millimetres
    counts = np.searchsorted(excitations, times), np.searchsorted(refocusings, times)
    return _Sequence(points.T, *counts, np.append(0, frequencies.round()), fov, has_labels)


def _occurrences(*columns: np.ndarray) -> np.ndarray:
    """For each row, how many equal rows come before it."""
    kinds = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(kinds, kind="stable")
    counts = np.empty(len(kinds), int)
    counts[order] = np.arange(len(kinds)) - np.searchsorted(kinds[order], kinds[order])
    return counts


def _number_images(table: np.ndarray, paths: Paths, excitations: np.ndarray, frequencies: np.ndarray) -> None:
    """Fill in the counters that no label has set, from what repeats."""
    if not np.ptp(table["slice"]):
        table["slice"] = np.unique(frequencies[excitations], return_inverse=True)[1]
    if not np.ptp(table["contrast"]):
        is_backwards = (paths.last - paths.first) @ [1, np.pi, 0] < 0  # no real shot is square to this
        forwards = np.where(is_backwards[:, None], [paths.last, paths.first], [paths.first, paths.last])
        echoes = _occurrences(
            excitations, table["repetition"], table["average"], *np.round(forwards, 1) + 0.0
        )
        table["contrast"] = echoes if np.ptp(np.bincount(echoes)) == 0 else 0
    repeats = _occurrences(
        *(table[name] for name in (*COUNTERS, "average", "kind")), *np.round(paths, 1) + 0.0
    )
    if np.ptp(np.bincount(repeats)) == 0:
        table["repetition"] = table["repetition"] * (repeats.max() + 1) + repeats
    else:
        warnings.warn(
            "the sequence measures some positions again without a label, so they are averaged. "
            "If they are frames or navigators, label them with REP or NAV.",
            stacklevel=1,
        )


def _grid_steps(table: np.ndarray, paths: Paths) -> np.ndarray:
    """(3,) in cycles per field of view: below 1 along an oversampled axis."""
    along = np.median(np.abs(paths.last - paths.first)[:, 0] / np.maximum(table["samples"] - 1, 1))
    gaps = [np.diff(np.sort(paths.first[:, axis])) for axis in (1, 2)]
    least = [min(gap[gap > _STILL], default=1.0) for gap in gaps]
    along = next((exact for exact in (1, 0.5) if abs(along / exact - 1) < 1e-4), along)  # the file rounds
    return np.array([along or 1, *(1 if abs(step - round(step)) < 0.01 else step for step in least)])


def with_sequence(readouts: Readouts, path: Path) -> Readouts:
    """The last measurement's readouts, with counters and an encoding from the sequence that made them."""
    sequence, table = _read(path), readouts.table.copy()
    played = np.ones(len(table), bool)
    if table["samples"].sum() != len(sequence.points):
        played = table["kind"] != Kind.NOISE  # the scanner added its own noise scan
    total = int(table["samples"][played].sum())
    runs = len(np.unique(table[["repetition", "average"]][played]))
    if not total or len(sequence.points) not in (total, total / runs):
        raise InputError(
            f"it holds {total:,} samples a coil, but {path} measures {len(sequence.points):,}. "
            "Give the sequence of this scan with --sequence."
        )
    starts = np.zeros(len(table), int)
    starts[played] = (np.cumsum(table["samples"][played]) - table["samples"][played]) % len(sequence.points)
    table["kind"][played & (sequence.excitations[starts] == 0)] = Kind.NOISE
    used = np.isin(table["kind"], (Kind.IMAGING, Kind.CALIBRATION))
    if not used.any():
        return replace(readouts, table=table)
    rows, starts = table[used], starts[used]
    start_of = dict(zip(rows["address"].tolist(), starts.tolist(), strict=True))

    def points_of(rows: np.ndarray) -> Iterator[np.ndarray]:
        return (sequence.points[start_of[row["address"]] :][: row["samples"]] for row in rows)

    paths = Paths.of(points_of(rows)).mapped(np.diag(sequence.fov))
    moves = (np.abs(paths.last - paths.first) + paths.detour).max(0) > _STILL
    varies = moves | (np.ptp(paths.first, axis=0) > _STILL)
    axes = sorted(range(3), key=lambda axis: (not moves[axis], not varies[axis]))  # readout, phase, partition
    paths, fov = paths.mapped(np.eye(3)[:, axes]), sequence.fov[axes]
    excitations = sequence.excitations[starts]
    _number_images(rows, paths, excitations, sequence.frequencies)

    is_lines = moves.sum() == 1
    lines = np.unique(np.c_[excitations, sequence.refocusings[starts], paths.first[:, 1:].round(1)], axis=0)
    if is_lines and np.median(_occurrences(lines[:, :2])) >= 1:  # several lines from one echo
        return replace(readouts, encoding=replace(readouts.encoding, trajectory="epi"))
    if not (sequence.has_labels and is_lines) or np.ptp(rows["slice"]):
        rows["directions"] = 0  # the interpreter's mapping of the gradient axes is not in the file
    steps = _grid_steps(rows, paths) if is_lines else np.ones(3)
    sizes = 1000 * fov * [1, 1, 1 if varies.all() else 1 / len(np.unique(rows["slice"]))]
    encoding = replace(
        readouts.encoding,
        encoded=Space((0, 0, 0), tuple(sizes / steps)),
        recon=Space((0, 0, 0), tuple(sizes)),
        separate_calibration=None,
    )
    in_steps = paths.mapped(np.diag(_scanner_signs(rows, paths, sequence) / steps))
    if placed := onto_lines(rows, in_steps, encoding):
        table[used], encoding = placed
        return replace(readouts, table=table, encoding=encoding)
    if varies.all():
        raise InputError("its sequence is 3D and non-Cartesian. Only 2D trajectories are supported.")
    rows["partition"], rows["directions"] = 0, 0
    table[used] = rows
    return replace(
        readouts,
        table=table,
        encoding=replace(encoding, encoded=encoding.recon, trajectory="non-Cartesian"),
        load_points=lambda rows: (points[:, axes[:2]].T for points in points_of(rows)),
        points_units=PER_METRE,
    )


def _scanner_signs(table: np.ndarray, paths: Paths, sequence: _Sequence) -> np.ndarray:
    """(3,): with labels the scanner shows an image too, and ours is turned to agree with that."""
    if not sequence.has_labels:
        return np.ones(3)
    forwards = (paths.last[0, 0] - paths.first[0, 0]) * (-1 if table["reversed"][0] else 1)
    rising = [
        (table[name] - table[name].mean()) @ paths.first[:, axis]
        for axis, name in ((1, "line"), (2, "partition"))
    ]
    return np.where(np.array([forwards, *rising]) < 0, -1.0, 1.0)


def without_protocol(readouts: Readouts) -> Readouts:
    unknown = Space((0, 0, 0), (0.0, 0.0, 0.0))
    encoding = replace(readouts.encoding, encoded=unknown, recon=unknown, centres=(None, None))
    return replace(readouts, encoding=encoding)


def without_sequence(readouts: Readouts) -> Readouts:
    """Lines in the order of their counters, uncropped. `check_is_plain` must then vouch for that."""
    imaging, encoding = readouts.table[readouts.table["kind"] == Kind.IMAGING], readouts.encoding
    if not len(imaging):
        return readouts
    samples, lines = int(imaging["samples"].max()), int(imaging["line"].max()) + 1
    (base, _, _), (length, *others) = encoding.recon.matrix, encoding.recon.fov_mm
    if samples in (base, 2 * base) and lines <= encoding.encoded.matrix[1] < 1.5 * lines:
        space = Space((samples, *encoding.encoded.matrix[1:]), (length * samples / base, *others))
        return replace(readouts, encoding=replace(encoding, encoded=space, recon=space))
    if samples == lines or len(imaging) != lines:  # a square, or counters that do more than count
        return without_protocol(readouts)
    raise _needs_sequence()


def check_is_plain(kspace: np.ndarray) -> None:
    """Refuse (coil, line, sample) unless it is one image's lines in order."""
    kspace = kspace[:, kspace.any((0, 2))].astype(complex)
    powers = (np.abs(kspace) ** 2).sum((0, 2))
    count = len(powers)
    if count < 16 or powers[count // 4 : -count // 4].sum() < 0.85 * powers.sum():
        raise _needs_sequence()
    unit = (kspace / np.sqrt(powers)[:, None])[:, count // 4 : -count // 4]

    def likeness(lag: int) -> np.ndarray:
        return np.abs((unit[:, lag:] * unit[:, :-lag].conj()).sum(2)).sum(0)

    # Interleaved echoes or slices make the likeness of neighbours rise and fall, or return at some distance.
    for period in range(2, min(9, count // 8)):
        means = [likeness(1)[phase::period].mean() for phase in range(period)]
        if np.ptp(means) > 0.2 or likeness(period).mean() > likeness(1).mean() + 0.1:
            raise _needs_sequence()
    warnings.warn(
        "it is a Pulseq scan without its sequence. The readouts look like lines in order, but the size and "
        "shape of the pixels are a guess. --sequence FILE.seq settles them.",
        stacklevel=1,
    )


def _needs_sequence() -> InputError:
    return InputError(
        "it is a Pulseq scan, and its readouts do not show where they belong. "
        "Pass --sequence FILE.seq, or put that file beside it under the same name."
    )
