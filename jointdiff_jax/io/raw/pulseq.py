"""Pulseq scans, whose protocol is a placeholder. The .seq file says where each sample lies."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.raw.ismrmrd_header import Space
from jointdiff_jax.io.raw.positions import ORIGIN, Paths, onto_lines
from jointdiff_jax.io.raw.pulseq_file import Sequence, read_sequence
from jointdiff_jax.io.raw.readouts import COUNTERS, Kind, Readouts, count_on, joined, occurrences
from jointdiff_jax.io.shots.stacks import FULLY_3D, partitions_at
from jointdiff_jax.io.shots.trajectories import PER_METRE

_STILL = 0.05  # cycles per field of view: less than this is no encoding


def _number_images(table: np.ndarray, paths: Paths, excitations: np.ndarray, frequencies: np.ndarray) -> None:
    """Fill in the counters that no label has set, from what repeats."""
    if not np.ptp(table["slice"]):
        table["slice"] = np.unique(frequencies[excitations], return_inverse=True)[1]
    _, firsts, labels = np.unique(table["slice"], return_index=True, return_inverse=True)
    if {-1, 1} <= {*np.sign(np.diff(heights := frequencies[excitations][firsts]))}:  # labelled as interleaved
        table["slice"] = heights.argsort(kind="stable").argsort()[labels]
    if not np.ptp(table["contrast"]):
        is_backwards = (paths.last - paths.first) @ [1, np.pi, 0] < 0  # no real shot is square to this
        forwards = np.where(is_backwards[:, None], [paths.last, paths.first], [paths.first, paths.last])
        echoes = occurrences(excitations, table["repetition"], table["average"], *np.round(forwards, 1) + 0.0)
        table["contrast"] = echoes if np.ptp(np.bincount(echoes)) == 0 else 0
    repeats = occurrences(
        *(table[name] for name in (*COUNTERS, "average", "kind")), *np.round(paths, 1) + 0.0
    )
    if np.ptp(np.bincount(repeats)) == 0:
        count_on(table, "repetition", repeats)
    else:
        warnings.warn(
            "the sequence measures some positions again without a label, so they are averaged. "
            "If they are frames or navigators, label them with REP or NAV.",
            stacklevel=1,
        )


def _are_navigators(paths: Paths, excitations: np.ndarray) -> np.ndarray:
    """They repeat one line at the start of a shot."""
    firsts = np.searchsorted(excitations, excitations)
    moves = np.cumsum(np.append(False, np.abs(np.diff(paths.first[:, 1])) > _STILL))
    is_at_start = moves == moves[firsts]
    return is_at_start & (np.bincount(firsts, is_at_start)[firsts] > 1)


def _grid_steps(table: np.ndarray, paths: Paths) -> np.ndarray:
    """(3,) in cycles per field of view: below 1 along an oversampled axis."""
    along = np.median(np.abs(paths.last - paths.first)[:, 0] / np.maximum(table["samples"] - 1, 1))
    gaps = [np.diff(np.sort(paths.first[:, axis])) for axis in (1, 2)]
    least = [min(gap[gap > _STILL], default=1.0) for gap in gaps]
    along = next((exact for exact in (1, 0.5) if abs(along / exact - 1) < 1e-4), along)  # the file rounds
    return np.array([along or 1, *(1 if abs(step - round(step)) < 0.01 else step for step in least)])


def _first_samples(table: np.ndarray, sequence: Sequence, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Which readouts the sequence played, and the place of each one's first sample in it."""
    for played in (
        np.ones(len(table), bool),
        table["kind"] != Kind.NOISE,
    ):  # the scanner may add a noise scan
        lengths = table["samples"][played]
        runs = len(np.unique(table[["repetition", "average"]][played]))
        for order in (sequence.played(1), sequence.played(max(runs, 1))):
            if len(order) == lengths.sum() > 0:
                starts = np.zeros(len(table), int)
                starts[played] = order[np.cumsum(lengths) - lengths]
                return played, starts
    raise InputError(
        f"it holds {lengths.sum():,} samples a coil, but {path} measures {len(sequence.points):,}. "
        "Give the sequence of this scan with --sequence."
    )


def _levelling(paths: Paths, points: np.ndarray, fov: np.ndarray) -> np.ndarray:
    """The rotation (3, 3) that undoes a sequence's own: of a tilted plane, and of lines that run askew."""
    from scipy.spatial.transform import Rotation

    def onto_axis(direction: np.ndarray, axis: np.intp) -> np.ndarray:
        if np.abs(direction).max() > (1 - 1e-8) * np.linalg.norm(direction):
            return np.eye(3)
        return (
            Rotation.align_vectors([np.eye(3)[axis] * np.copysign(1, direction[axis])], [direction])[0]
            .as_matrix()
            .T
        )

    turn, centred = np.eye(3), points - points.mean(0)
    principal = np.linalg.eigh(centred.T @ centred)[1]
    extents = np.ptp(centred @ principal, axis=0) * fov.max()
    if extents[0] < _STILL < extents[1]:  # a plane, whose normal is the axis that FOV makes thin
        turn = onto_axis(principal[:, 0], np.lexsort([-np.abs(principal[:, 0]), fov])[0])
    spans = (paths.last - paths.first) @ turn
    are_parallel = np.abs(np.cross(spans, spans[0])).max() < 1e-4 * (spans[0] @ spans[0])
    is_straight = paths.detour.max() * fov.max() < _STILL
    return turn @ onto_axis(spans[0], np.abs(spans[0]).argmax()) if are_parallel and is_straight else turn


def _slice_thickness(sequence: Sequence, extent: float, frequencies: np.ndarray, slices: int) -> float:
    """In metres. FOV's `extent` across the slices is one's thickness or, if they fit into it, the stack's."""
    stack = np.ptp(frequencies) / sequence.slice_gradient if sequence.slice_gradient else 0
    if sequence.thickness or stack > 0.98 * extent:
        return sequence.thickness or extent
    return min(extent - stack, extent / slices)


def with_sequence(readouts: Readouts, path: Path) -> Readouts:
    """The last measurement's readouts, with counters and an encoding from the sequence that made them."""
    sequence = read_sequence(path)
    if sequence.guesses_uses:
        warnings.warn(
            f"{path.name} does not state the use of its pulses, so those above 90 degrees or within an echo "
            "train are taken for refocusing. If that is wrong, set `use` for each pulse.",
            stacklevel=1,
        )
    played, starts = _first_samples(readouts.table, sequence, path)
    continues = played & ~np.isin(starts, sequence.readout_starts)
    readouts, played, starts = joined(readouts, continues), played[~continues], starts[~continues]
    table = readouts.table.copy()
    table["kind"][played & (sequence.excitations[starts] == 0)] = Kind.NOISE
    if not np.isin(table["kind"], (Kind.IMAGING, Kind.CALIBRATION)).any():
        return replace(readouts, table=table)
    used = np.isin(table["kind"], (Kind.IMAGING, Kind.CALIBRATION))
    shots = np.c_[sequence.excitations[starts], sequence.refocusings[starts]]
    if len(np.unique(shots[used], axis=0)) < used.sum():  # several readouts from one echo, as in EPI
        used |= table["kind"] == Kind.PHASE_CORRECTION
    rows, starts = table[used], starts[used]
    start_of = dict(zip(rows["address"].tolist(), starts.tolist(), strict=True))

    def points_of(rows: np.ndarray) -> Iterator[np.ndarray]:
        return (sequence.points[start_of[row["address"]] :][: row["samples"]] for row in rows)

    turn = _levelling(
        Paths.of(points_of(rows)),
        np.concatenate([p[:: 1 + len(p) // 8] for p in points_of(rows)]),
        sequence.fov,
    )
    sequence = sequence._replace(points=sequence.points @ turn)
    paths = Paths.of(points_of(rows)).mapped(np.diag(sequence.fov))
    moves = (np.abs(paths.last - paths.first) + paths.detour).max(0) > _STILL
    varies = moves | (np.ptp(paths.first, axis=0) > _STILL)
    # Readout, phase, partition. With labels, the phase axis is the one that LIN follows.
    spread = (paths.first - paths.first.mean(0)) / np.maximum(paths.first.std(0), _STILL)
    follows = np.abs(rows["line"] @ spread) * (sequence.has_labels and moves.sum() == 1)
    axes = sorted(range(3), key=lambda axis: (not moves[axis], not varies[axis], -follows[axis]))
    paths, fov = paths.mapped(np.eye(3)[:, axes]), sequence.fov[axes]
    excitations = sequence.excitations[starts]
    is_lines = moves.sum() == 1
    lines = np.unique(np.c_[excitations, sequence.refocusings[starts], paths.first[:, 1:].round(1)], axis=0)
    if is_epi := is_lines and np.median(occurrences(lines[:, :2])) >= 1:  # several lines from one echo
        paths = paths.evenly_sampled()
        rows["kind"][_are_navigators(paths, excitations)] = Kind.PHASE_CORRECTION
    images = rows[counts := rows["kind"] != Kind.PHASE_CORRECTION]
    _number_images(
        images, Paths(*(part[counts] for part in paths)), excitations[counts], sequence.frequencies
    )
    rows[counts] = images
    # A navigator comes before the lines of its slice.
    rows["slice"] = images["slice"][np.minimum(np.cumsum(counts) - counts, len(images) - 1)]
    if not (sequence.has_labels and is_lines) or np.ptp(rows["slice"]) or (turn != np.eye(3)).any():
        rows["directions"] = 0  # the interpreter's mapping of the gradient axes is not in the file
    steps = _grid_steps(rows, paths) if is_lines else np.ones(3)
    thickness = _slice_thickness(
        sequence, fov[2], sequence.frequencies[excitations], len(np.unique(rows["slice"]))
    )
    sizes = 1000 * np.append(fov[:2], fov[2] if varies.all() else thickness)
    encoding = replace(
        readouts.encoding,
        encoded=Space((0, 0, 0), tuple(sizes / steps)),
        recon=Space((0, 0, 0), tuple(sizes)),
        separate_calibration=None,
        dwell_us=1e6 * np.median(np.diff(sequence.times)),
        echo_spacing_us=1e6 * np.median(np.diff(sequence.times[starts], prepend=0)),
    )
    in_steps = paths.mapped(np.diag(_scanner_signs(rows, paths, sequence) / steps))
    if placed := onto_lines(rows, in_steps, encoding):
        table[used], encoding = placed
        if not is_epi:
            return replace(readouts, table=table, encoding=encoding)
        return replace(
            readouts,
            table=table,
            encoding=replace(encoding, trajectory="epi", ramps=None),
            load_points=lambda rows: (points[:, axes[:1]].T for points in points_of(rows)),
        )
    if is_epi:
        raise InputError("it is an EPI scan whose lines lie on no grid. Reconstruct it with another tool.")
    if moves.all():
        raise InputError(FULLY_3D)
    rows["line"], rows["partition"], rows["directions"] = 0, 0, 0
    encoded = encoding.recon
    if varies.all():
        partitions = partitions_at(kz := paths.first[:, 2], step=1.0)
        rows["partition"] = partitions + ORIGIN
        encoded = Space((0, 0, 0), (*sizes[:2], sizes[2] * np.ptp(partitions) / np.ptp(kz)))
    table[used] = rows
    encoding = replace(encoding, encoded=encoded, centres=(None, ORIGIN), trajectory="non-Cartesian")
    return replace(
        readouts,
        table=table,
        encoding=encoding,
        load_points=lambda rows: (points[:, axes[:2]].T for points in points_of(rows)),
        points_units=PER_METRE,
    )


def _scanner_signs(table: np.ndarray, paths: Paths, sequence: Sequence) -> np.ndarray:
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
