"""Sort single readouts into the images, calibration and noise of one scan."""

import warnings
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.bands import with_bands
from jointdiff_jax.io.raw import epi
from jointdiff_jax.io.raw.ismrmrd_header import Encoding
from jointdiff_jax.io.raw.multiband import for_each_band, with_references
from jointdiff_jax.io.raw.off_grid import off_grid, whole_shots
from jointdiff_jax.io.raw.placement import on_grid
from jointdiff_jax.io.raw.readouts import (
    CLOCKS,
    COUNTERS,
    USER_COUNTERS,
    Kind,
    Readouts,
    in_spatial_order,
    kept_samples,
)
from jointdiff_jax.io.scan import ReadOptions, Scan

_MOST_NOISE_SAMPLES = 2**16
_FAR_STRONGER = 4
_MOST_SEARCHED = 1024  # readouts around the middle line


def assemble(readouts: Readouts, options: ReadOptions, resources: ExitStack) -> Scan:
    if options.axes is not None or options.domain not in (None, "kspace"):
        raise InputError("its readouts say where they belong. Leave out --axes and --domain.")
    if options.as_noise:
        return _noise_alone(readouts)
    readouts, bands = (
        (readouts, None) if options.as_reference else with_references(readouts, options.multiband)
    )
    readouts, notes = _without_epi(whole_shots(readouts, options), options)
    is_epi = bool(notes)
    table, encoding = readouts.table.copy(), readouts.encoding
    if options.as_reference and (table["kind"] == Kind.CALIBRATION).any() and _is_separate(table, encoding):
        table = table[table["kind"] == Kind.CALIBRATION]
        table["kind"] = Kind.IMAGING
    _check_is_readable(table, encoding)
    unencoded = _drop_unencoded_echo_train(table, readouts)
    _drop_idle_user_counters(table)
    table = for_each_band(table, bands[0]) if bands else table
    imaging = table[table["kind"] == Kind.IMAGING]
    cartesian = encoding.trajectory == "cartesian" and options.trajectory is None
    is_calibration = (table["kind"] == Kind.CALIBRATION) & (table["coils"] == imaging["coils"][0])
    merges = cartesian and not _is_separate(table, encoding)
    if cartesian:
        _settle_reversed_centres(table, readouts)
    frames = _frames(table[(table["kind"] == Kind.IMAGING) | (is_calibration & merges)])
    references = _references(table[is_calibration], frames) if not merges and (cartesian or bands) else []
    if cartesian:
        scan = on_grid(readouts, frames, references, resources)
    else:
        scan = off_grid(readouts, frames, options, resources)
        scan = (
            replace(scan, read_calibration=on_grid(readouts, references, [], resources).read_slice)
            if references
            else scan
        )

    depth = scan.shape[0] // len(frames)
    firsts = np.repeat(np.array([frame[0] for frame in frames]), depth)
    counters = {name: firsts[name] for name in COUNTERS if np.ptp(firsts[name])}
    counts = {name: len(np.unique(imaging[name])) for name in (*COUNTERS, "average")}
    notes += [f"{count} {name}s" for name, count in counts.items() if count > 1]
    notes += [f"{unencoded} lines without phase encoding left out"] * bool(unencoded)
    if calibration := np.count_nonzero(table["kind"] == Kind.CALIBRATION):
        fate = (
            "of a separate scan"
            if references
            else "merged"
            if merges and is_calibration.any()
            else "left out"
        )
        notes.append(f"{calibration} calibration lines {fate}")
    noise = _noise(readouts, imaging[0], averages=counts["average"] if cartesian else 1)
    # A slice may be moved or turned between its frames, and the coils then differ.
    depths = np.arange(len(firsts)) % depth
    places = np.c_[
        firsts["slice"], depths, firsts["position"].round(1), firsts["directions"].reshape(-1, 9).round(3)
    ]
    positions = np.unique(np.nan_to_num(places), axis=0, return_inverse=True)[1].ravel()
    scan = replace(scan, positions=positions, names_its_frames=positions.max() + 1 < len(positions))
    stamps = {name: np.repeat([_middle_value(frame[name]) for frame in frames], depth) for name in CLOCKS}
    scan = replace(scan, slices_per_slab=depth, time_stamps=stamps, is_epi=is_epi and depth == 1)
    scan = replace(scan, counters=counters, noise=noise, notes=(*scan.notes, *notes))
    scan = replace(scan, sample_times=_sample_times(scan, frames[0], encoding))
    return with_bands(scan, *bands) if bands else scan


def _sample_times(scan: Scan, frame: np.ndarray, encoding: Encoding) -> np.ndarray | None:
    """In seconds: of the samples of a shot, or of the lines of an EPI."""
    times: np.ndarray = np.zeros(1)
    if scan.trajectory is not None:
        times = (encoding.dwell_us or frame[0]["dwell"]) * np.arange(scan.shape[3])[None]
    elif scan.is_epi and len(frame) > 1:
        step = np.median(np.diff(frame["line"][frame["address"].argsort()]))
        spacing = encoding.echo_spacing_us or sum((encoding.ramps or [0])[:3])
        times = spacing / (step or 1) * np.arange(scan.shape[2])[:, None]
    return times * 1e-6 if times.any() else None


def _without_epi(readouts: Readouts, options: ReadOptions) -> tuple[Readouts, list[str]]:
    kinds, encoding = readouts.table["kind"], readouts.encoding
    # Any Siemens protocol may have the numbers of an EPI, but only a true one has backward lines.
    if encoding.trajectory == "epi" and encoding.from_siemens and not readouts.table["reversed"].any():
        return replace(readouts, encoding=replace(encoding, trajectory="cartesian", ramps=None)), []
    has_navigators = epi.runs_both_ways(readouts.table) and (kinds == Kind.PHASE_CORRECTION).any()
    if not (encoding.trajectory == "epi" or has_navigators) or Kind.IMAGING not in kinds:
        return readouts, []
    if options.trajectory is not None:
        raise InputError(
            "it is an EPI scan, whose header says where its samples lie. Leave out --trajectory."
        )
    readouts, note = epi.straightened(readouts)
    return readouts, [note]


def _middle_value(values: np.ndarray) -> int:
    return int(np.sort(values)[(len(values) - 1) // 2])


def _check_is_readable(table: np.ndarray, encoding: Encoding) -> None:
    imaging = table[table["kind"] == Kind.IMAGING]
    if not len(imaging):
        raise InputError("it has no imaging readouts, only noise or calibration. Give the imaging scan.")
    if epi.runs_both_ways(table) and encoding.trajectory == "cartesian":
        warnings.warn(
            "the readouts of one image run both ways, as in EPI, but there are no navigators, "
            "so look for a ghost half a field of view away.",
            stacklevel=1,
        )
    if np.ptp(imaging["coils"]):
        raise InputError("its readouts differ in their number of coils. Split it into one file for each.")


def _drop_unencoded_echo_train(table: np.ndarray, readouts: Readouts) -> int:
    """GE's fast spin echo counts one on past its last line. Unlike true outer lines, it is strong."""
    last, is_imaging = readouts.encoding.maxima[0], table["kind"] == Kind.IMAGING
    beyond = is_imaging & (table["line"] > (last or np.inf))
    inside = table[is_imaging & ~beyond]
    if not (len(inside) and 0 < len(np.unique(table["line"][beyond])) <= readouts.encoding.segments > 1):
        return 0
    extra, outermost = (
        np.median([np.abs(samples).max() for samples in readouts.load_samples(rows[:_MOST_SEARCHED])])
        for rows in (table[beyond], inside[inside["line"] == inside["line"].max()])
    )
    beyond &= extra > _FAR_STRONGER * outermost
    table["kind"][beyond] = Kind.OTHER
    return int(beyond.sum())


def _distinct(table: np.ndarray, names: Iterable[str]) -> int:
    return len(np.unique(np.column_stack([table[name] for name in ("line", "partition", *names)]), axis=0))


def _drop_idle_user_counters(table: np.ndarray) -> None:
    """Some sequences count shots there. A user counter parts images only if lines repeat without it."""
    for name in USER_COUNTERS:
        imaging, everything = table[table["kind"] == Kind.IMAGING], {*COUNTERS, "average"}
        if not np.ptp(imaging[name]) or _distinct(imaging, everything) == _distinct(
            imaging, everything - {name}
        ):
            table[name] = 0


def _is_separate(table: np.ndarray, encoding: Encoding) -> bool:
    """Where the header is silent: embedded lines are as long as the others, and are measured only once."""
    imaging, lines = (table[table["kind"] == kind] for kind in (Kind.IMAGING, Kind.CALIBRATION))
    if not len(lines) or not len(imaging):
        return not len(imaging)
    if encoding.separate_calibration is not None:
        return encoding.separate_calibration
    apart = _distinct(imaging, COUNTERS) + _distinct(lines, COUNTERS)
    return (
        lines["samples"][0] != imaging["samples"][0]
        or _distinct(np.append(imaging, lines), COUNTERS) < apart - 1
    )


def _settle_reversed_centres(table: np.ndarray, readouts: Readouts) -> None:
    """Writers count a reversed readout's centre before or after the flip. The echo shows which."""
    mirrored = table["samples"] - 1 - table["centre"]
    in_doubt = table["reversed"] & (table["centre"] > 0) & (np.abs(mirrored - table["centre"]) > 2)
    rows = table[in_doubt & (table["kind"] == Kind.IMAGING)]
    if not len(rows):
        return
    rows = rows[np.argsort(np.abs(rows["line"] - np.median(rows["line"])), kind="stable")[:_MOST_SEARCHED]]
    profiles = [
        np.abs(kept_samples(*pair)).sum(0)[::-1]
        for pair in zip(rows, readouts.load_samples(rows), strict=True)
    ]
    strongest = int(np.argmax([profile.max() for profile in profiles]))
    row = rows[strongest]
    echo = row["discard_post"] + profiles[strongest].argmax()
    if abs(echo - (row["samples"] - 1 - row["centre"])) < abs(echo - row["centre"]):
        table["centre"][in_doubt] = mirrored[in_doubt]


def _references(lines: np.ndarray, frames: list[np.ndarray]) -> list[np.ndarray]:
    """For each frame, the reference of its slice: its own if it has one, and otherwise the first."""
    references = []
    for frame in frames:
        matching = lines[lines["slice"] == frame[0]["slice"]]
        for name in COUNTERS if len(matching) else ():
            matching = matching[
                matching[name]
                == (frame[0][name] if frame[0][name] in matching[name] else matching[name].min())
            ]
        references.append(matching)
    return references if any(map(len, references)) else []


def _frames(table: np.ndarray) -> list[np.ndarray]:
    """The readouts of each image, imaging ones first; slices in spatial order."""
    table = table[np.lexsort([table["kind"], *(table[name] for name in reversed(COUNTERS))])]
    changes = np.flatnonzero(np.any([np.diff(table[name]) for name in COUNTERS], axis=0)) + 1
    frames = [frame for frame in np.split(table, changes) if frame[0]["kind"] == Kind.IMAGING]
    firsts = np.array([frame[0] for frame in frames])
    slices = firsts[np.unique(firsts["slice"], return_index=True)[1]]
    order = slices["slice"][in_spatial_order(slices)].tolist()
    return sorted(
        frames, key=lambda frame: (*frame[0][list(COUNTERS[:-1])].item(), order.index(frame[0]["slice"]))
    )


def _noise_alone(readouts: Readouts) -> Scan:
    table = readouts.table[readouts.table["kind"] == Kind.NOISE]
    if not len(table) or (noise := _noise(readouts, table[-1], averages=1)) is None:
        raise InputError("it has no readouts that are flagged as noise. Give the noise scan.")
    return Scan(shape=(0, len(noise), 0, 0), read_slice=lambda _: noise[:, :0, None], noise=noise)


def _noise(readouts: Readouts, imaging: np.void, averages: int) -> np.ndarray | None:
    """(coil, n), scaled to the bandwidth and the averaging of the imaging data."""
    table = readouts.table[readouts.table["kind"] == Kind.NOISE]
    wanted = readouts.channels(imaging)
    parts: list[np.ndarray] = []
    for readout, samples in zip(table, readouts.load_samples(table), strict=True):
        if sum(part.shape[1] for part in parts) >= _MOST_NOISE_SAMPLES:
            break
        if set(wanted) <= set(found := readouts.channels(readout)) and len(set(wanted)) == len(wanted):
            dwells = imaging["dwell"], readout["dwell"]
            power = (
                (dwells[0] / dwells[1] if min(dwells) > 0 else 1)
                * readouts.encoding.noise_bandwidth
                * averages
            )
            parts.append(samples[[found.index(channel) for channel in wanted]] / np.sqrt(power))
    if len(table) and not parts:
        warnings.warn("its noise scan is of other coil channels, so the data are not whitened.", stacklevel=1)
    noise = np.concatenate(parts, axis=1) if parts else np.zeros((1, 0))
    if not np.isfinite(noise).all():
        raise InputError("its noise scan holds NaN or infinity. Repair the file or export it again.")
    return noise.astype(np.complex64) if noise.any() and noise.shape[1] > len(noise) else None
