"""Sort single readouts into the images, calibration and noise of one scan."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.raw.placement import off_grid, on_grid
from jointdiff_jax.io.raw.readouts import COUNTERS, Kind, Readouts
from jointdiff_jax.io.scan import ReadOptions, Scan

_MOST_NOISE_SAMPLES = 2**16


def assemble(readouts: Readouts, options: ReadOptions, resources: ExitStack) -> Scan:
    if options.axes is not None or options.domain not in (None, "kspace"):
        raise InputError("its readouts say where they belong. Leave out --axes and --domain.")
    table, encoding = readouts.table, readouts.encoding
    imaging = table[table["kind"] == Kind.IMAGING]
    if not len(imaging):
        raise InputError("it has no imaging readouts, only noise or calibration. Give the imaging scan.")
    alternates = 0 < imaging["reversed"].sum() < len(imaging) and np.ptp(imaging["contrast"]) == 0
    if encoding.trajectory == "epi" or (alternates and (table["kind"] == Kind.PHASE_CORRECTION).any()):
        raise InputError(
            "it is an EPI scan, which needs ghost correction and regridding first. "
            "Do those with another tool, and give the corrected k-space."
        )
    if np.ptp(imaging["coils"]):
        raise InputError("its readouts differ in their number of coils. Split it into one file for each.")
    cartesian = encoding.trajectory == "cartesian" and options.trajectory is None
    used = table["kind"] == Kind.IMAGING
    if cartesian and not encoding.separate_calibration:
        used |= (table["kind"] == Kind.CALIBRATION) & (table["coils"] == imaging["coils"][0])
    frames = _frames(table[used])
    scan = on_grid(readouts, frames, resources) if cartesian else off_grid(readouts, frames, options)

    firsts = np.repeat(np.array([frame[0] for frame in frames]), scan.shape[0] // len(frames))
    counters = {name: firsts[name] for name in COUNTERS if np.ptp(firsts[name])}
    counts = {name: len(np.unique(imaging[name])) for name in (*COUNTERS, "average")}
    notes = [f"{count} {name}s" for name, count in counts.items() if count > 1]
    if calibration := np.count_nonzero(table["kind"] == Kind.CALIBRATION):
        notes.append(
            f"{calibration} calibration lines {'merged' if used.sum() > len(imaging) else 'left out'}"
        )
    noise = _noise(readouts, imaging[0], averages=counts["average"] if cartesian else 1)
    return replace(scan, counters=counters, noise=noise, notes=(*scan.notes, *notes))


def _frames(table: np.ndarray) -> list[np.ndarray]:
    """The readouts of each image, imaging ones first; slices in spatial order."""
    table = table[np.lexsort([table["kind"], *(table[name] for name in reversed(COUNTERS))])]
    changes = np.flatnonzero(np.any([np.diff(table[name]) for name in COUNTERS], axis=0)) + 1
    frames = [frame for frame in np.split(table, changes) if frame[0]["kind"] == Kind.IMAGING]
    normal = frames[0][0]["directions"][2]
    heights = {int(frame[0]["slice"]): float(frame[0]["position"] @ normal) for frame in reversed(frames)}
    steps = np.diff([heights[number] for number in sorted(heights)])
    if (steps > 0).any() and (steps < 0).any():  # counted in the order of an interleaved acquisition
        frames.sort(
            key=lambda frame: (*(frame[0][name] for name in COUNTERS[:-1]), heights[frame[0]["slice"]])
        )
    return frames


def _noise(readouts: Readouts, imaging: np.void, averages: int) -> np.ndarray | None:
    """(coil, n), scaled to the bandwidth and the averaging of the imaging data."""
    table = readouts.table
    table = table[(table["kind"] == Kind.NOISE) & (table["coils"] == imaging["coils"])]
    table = table[np.cumsum(table["samples"]) - table["samples"] < _MOST_NOISE_SAMPLES]
    parts = []
    for readout, samples in zip(table, readouts.load_samples(table), strict=True):
        dwell_ratio = (
            imaging["dwell"] / readout["dwell"] if min(imaging["dwell"], readout["dwell"]) > 0 else 1
        )
        parts.append(samples / np.sqrt(dwell_ratio * readouts.encoding.noise_bandwidth * averages))
    noise = np.concatenate(parts, axis=1) if parts else np.zeros((1, 0))
    if not np.isfinite(noise).all():
        raise InputError("its noise scan holds NaN or infinity. Repair the file or export it again.")
    return noise.astype(np.complex64) if noise.any() and noise.shape[1] > len(noise) else None
