"""Single-shot EPI: make its readouts those of a plain Cartesian scan."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.raw.readouts import (
    COUNTERS,
    Kind,
    Readouts,
    count_on,
    first_offsets,
    kept_samples,
    occurrences,
)
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.physics.ghost import ALONG_READOUT, aligning, readout_places, without_ghost
from jointdiff_jax.physics.ramps import regridding

_SIGNIFICANT = 3  # standard errors
_MULTI_SHOT = (
    "it is a multi-shot EPI scan, whose shots differ in phase, above all with diffusion weighting. "
    "Only single-shot EPI is supported. Reconstruct it with another tool, such as Gadgetron."
)


def runs_both_ways(table: np.ndarray) -> bool:
    """Whether the lines of one image do."""
    imaging = table[table["kind"] == Kind.IMAGING]
    is_reversed = imaging["reversed"][imaging["contrast"] == imaging["contrast"][:1]]
    return 0 < is_reversed.sum() < len(is_reversed)


def _check_is_single_shot(imaging: np.ndarray) -> None:
    """A shot measures an image's lines in order, and the next shot would begin again."""
    names = (*COUNTERS, "partition")
    lines = imaging[np.lexsort([imaging["address"], *(imaging[name] for name in names)])]
    steps = np.diff(lines["line"])[~np.any([np.diff(lines[name]) for name in names], axis=0)]
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(_MULTI_SHOT)


def _sample_places(readouts: Readouts, imaging: np.ndarray) -> list[np.ndarray]:
    """In even steps from the first sample: for readouts that run forwards, and for flipped ones."""
    examples = imaging[[imaging["reversed"].argmin(), imaging["reversed"].argmax()]]
    count, ramps = int(examples[0]["samples"]), readouts.encoding.ramps
    places = [kept_samples(examples[0], np.arange(count) if ramps is None else ramps.places(count))] * 2
    if readouts.load_points is not None:
        stated = [
            kept_samples(row, points[0])[:: -1 if row["reversed"] else 1].astype(float)
            for row, points in zip(examples, readouts.load_points(examples), strict=True)
        ]
        # Some writers give each readout the places of a forward one.
        stated[1] = stated[1] if np.diff(stated[0]) @ np.diff(stated[1]) > 0 else stated[0]
        places = stated if np.ptp(stated[0]) else places
    first, last = places[0][[0, -1]]
    return [(way - first) * (len(way) - 1) / (last - first) for way in places]


def _turn_of(navigators: np.ndarray, is_reversed: np.ndarray) -> tuple[float, float]:
    """The phase that off-resonance adds with each line of (coil, readout, navigator), and its error."""
    apart = int(np.flatnonzero(is_reversed == is_reversed[0])[-1])
    first, last = (navigators[..., at].astype(complex) for at in (0, apart))
    product = np.vdot(first, last)
    if not (apart and product):
        return 0.0, np.inf
    error = np.sqrt(
        max((np.linalg.norm(first) * np.linalg.norm(last) / abs(product)) ** 2 - 1, 0) / first.size
    )
    return float(np.angle(product) / apart), float(error / apart)


def ghost_of(navigators: np.ndarray, is_reversed: np.ndarray) -> np.ndarray:
    """From the centre line, measured both ways (coil, readout, navigator): the correction that evens them.

    Of three navigators, the outer two meet the middle one's time on average, so off-resonance cancels.
    """
    profiles = centred_ifft(navigators / (np.abs(navigators).max() or 1), ALONG_READOUT)
    forwards, backwards = (profiles[..., is_reversed == way].mean(-1) for way in (False, True))
    return aligning((forwards.conj() * backwards).sum(0), readout_places(navigators.shape[1]))[0]


def _navigators(table: np.ndarray) -> tuple[list[np.ndarray], Callable[[np.void], int | None]]:
    """Their runs, and a function that gives a readout's: the last of its slice before it, or the first."""
    table = table[np.isin(table["kind"], (Kind.IMAGING, Kind.CALIBRATION, Kind.PHASE_CORRECTION))]
    table = table[np.lexsort([table["address"], table["slice"]])]
    changes = np.flatnonzero(np.diff(table["kind"].astype(int)) | np.diff(table["slice"])) + 1
    runs = [run for run in np.split(table, changes) if run[0]["kind"] == Kind.PHASE_CORRECTION]
    runs = [run for run in runs if run["reversed"].any() and not run["reversed"].all()]
    slices, starts = (np.array([run[0][name] for run in runs]) for name in ("slice", "address"))

    def number_for(row: np.void) -> int | None:
        alike = np.flatnonzero(slices == row["slice"])
        return int(alike[max(np.sum(starts[alike] < row["address"]) - 1, 0)]) if len(alike) else None

    return runs, number_for


def straightened(readouts: Readouts) -> tuple[Readouts, str]:
    """With each readout flipped, regridded, and corrected by its navigators; and a note of what was done."""
    source, table = readouts.table, readouts.table.copy()
    # Averages differ in phase, so they stay apart as repetitions.
    count_on(table, "repetition", table["average"])
    table["average"], is_imaging = 0, table["kind"] == Kind.IMAGING
    # Each echo measures all lines again, also where no counter says so.
    echoes = occurrences(*(table[name] for name in (*COUNTERS, "kind", "partition", "line"))) * is_imaging
    if not np.ptp(np.bincount(echoes[is_imaging])):
        count_on(table, "contrast", echoes)
    imaging = table[is_imaging]
    _check_is_single_shot(imaging)
    if np.ptp(first_offsets(imaging)[1]):
        raise InputError("it is an EPI scan whose readouts differ in length. Split it first.")
    forward, steps = imaging[imaging["reversed"].argmin()], _sample_places(readouts, imaging)
    matrices = [regridding(way, 0, len(way) - 1) for way in steps]
    encoding = readouts.encoding
    if encoding.encoded.matrix[0] != forward["samples"]:
        encoding = encoding.spanned_by(len(steps[0]))
    # The receiver moves the view by one frequency, which suits the flat top alone. In cycles per millimetre:
    excesses = [
        (np.diff(way).max() * (np.arange(len(way)) - (len(way) - 1) / 2) - (way - way.mean()))
        / (encoding.encoded.fov_mm[0] or np.inf)
        for way in steps
    ]
    in_train = occurrences(*(table[name] for name in (*COUNTERS, "kind", "partition")))
    is_alike = first_offsets(table)[1] == first_offsets(imaging)[1][0]
    kinds = [Kind.IMAGING, Kind.PHASE_CORRECTION]
    # A reference scan may be a plain gradient echo.
    kinds += [Kind.CALIBRATION] * bool(table["reversed"][table["kind"] == Kind.CALIBRATION].any())
    is_epi = np.isin(table["kind"], kinds) & is_alike
    (runs, number_for), order = _navigators(source[is_epi]), np.argsort(source["address"])

    def even(row: np.void, samples: np.ndarray) -> np.ndarray:
        samples, matrix = kept_samples(row, samples), matrices[int(row["reversed"])]
        samples = samples[:, ::-1] if row["reversed"] else samples
        if matrix is None:
            return samples
        turns = np.exp(2j * np.pi * row["off_centre"] * excesses[int(row["reversed"])])
        return (samples * turns.astype(np.complex64)) @ matrix.T

    @functools.cache
    def measured(number: int) -> tuple[np.ndarray, float, float]:
        rows = runs[number]
        navigators = np.stack(list(map(even, rows, readouts.load_samples(rows))), -1)
        turn, error = _turn_of(navigators, rows["reversed"])
        return ghost_of(navigators, rows["reversed"]), turn, error

    @functools.cache
    def drift(number: int) -> float:
        """Since the slice's first navigators. It would move the image along its lines."""
        earliest = next(n for n, run in enumerate(runs) if run[0]["slice"] == runs[number][0]["slice"])
        (_, now, error), (_, then, first_error) = measured(number), measured(earliest)
        return now - then if abs(now - then) > _SIGNIFICANT * np.hypot(error, first_error) else 0.0

    def load_samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        places = order[np.searchsorted(source["address"], rows["address"], sorter=order)]
        for place, samples in zip(places, readouts.load_samples(source[places]), strict=True):
            row = source[place]
            samples = even(row, samples) if is_epi[place] else samples
            if is_epi[place] and (number := number_for(row)) is not None:
                sign = np.array(1 if row["reversed"] else -1, np.float32)
                samples = without_ghost(samples[..., None], measured(number)[0], sign)[..., 0]
                samples *= np.exp(-1j * drift(number) * in_train[place] * is_imaging[place])
            yield samples

    table["samples"][is_epi] = first_offsets(imaging)[1][0]
    table["centre"][is_epi] = -first_offsets(forward[None])[0][0]
    for name in ("reversed", "discard_pre", "discard_post"):
        table[name][is_epi] = 0
    encoding = replace(encoding, trajectory="cartesian")
    note = "EPI" + ", regridded" * (matrices[0] is not None) + ", corrected by its navigators" * bool(runs)
    return replace(
        readouts, table=table, encoding=encoding, load_samples=load_samples, load_points=None
    ), note
