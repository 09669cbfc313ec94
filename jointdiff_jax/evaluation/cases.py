"""One scan under one pattern: undersample it, and run or resume every method."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jointdiff_jax.evaluation import coil_quality, espirit
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.evaluation.slice_cache import Arrays, SliceCache
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.study import BASELINE
from jointdiff_jax.identity import digest
from jointdiff_jax.io import Scan
from jointdiff_jax.pipeline.batches import slices_per_chunk


@dataclass
class Case:
    """Each dictionary is by method. Images and residuals have a (row, column) for each slice."""

    images: dict[str, list[np.ndarray]] = field(default_factory=dict)
    seconds: dict[str, list[float]] = field(default_factory=dict)
    causes: dict[str, list[str]] = field(default_factory=dict)  # of each slice's mark, or ""
    residuals: dict[str, list[np.ndarray]] = field(default_factory=dict)
    maps: dict[str, np.ndarray] = field(default_factory=dict)  # `pictured_maps` of the middle slice


def judges_coils(scan: Scan, sampling: Sampling) -> bool:
    """Coil quality is measured where the paper does so, on random columns with calibration lines."""
    has_calibration = sampling.calibration_lines >= espirit.SMALLEST_CALIBRATION
    return scan.coils > 1 and sampling.name.startswith("cartesian") and has_calibration


def run_case(
    scan: Scan,
    sampling: Sampling,
    solvers: Sequence[Solver],
    cache: SliceCache,
    progress: Callable[[int], object],
) -> Case:
    """`progress` gets the number of slices that a solver has just done."""
    case, middle = Case(), scan.slice_numbers[len(scan.slice_numbers) // 2]
    for numbers, _ in scan.chunks(slices_per_chunk(scan.coils, *scan.image_shape)):
        for method, outcomes in _run_chunk(
            scan.read(numbers), scan, sampling, solvers, cache, progress
        ).items():
            for number, outcome in zip(numbers, outcomes, strict=True):
                if "image" in outcome:
                    case.images.setdefault(method, []).append(outcome["image"])
                    case.seconds.setdefault(method, []).append(float(outcome["seconds"]))
                    case.causes.setdefault(method, []).append(str(outcome["cause"]))
                if "residual" in outcome:
                    case.residuals.setdefault(method, []).append(outcome["residual"])
                    if number == middle:
                        case.maps[method] = outcome["maps"]
    return case


def data_digests(kspace: np.ndarray, scan: Scan, sampling: Sampling) -> list[str]:
    """For each slice of (slice, coil, row, column)."""
    return [
        digest(samples, scan.noise, scan.support, scan.crop, sampling.name, sampling.mask)
        for samples in kspace
    ]


def _run_chunk(
    kspace: np.ndarray,
    scan: Scan,
    sampling: Sampling,
    solvers: Sequence[Solver],
    cache: SliceCache,
    progress: Callable[[int], object],
) -> dict[str, list[Arrays]]:
    measured = functools.cache(
        lambda place: sampling.apply(kspace[place])
    )  # a resumed slice needs no transform
    data, with_coils = data_digests(kspace, scan, sampling), judges_coils(scan, sampling)

    def solve(solver: Solver, places: list[int]) -> list[Arrays]:
        result, seconds = solver.timed(np.stack([measured(place) for place in places]), sampling, scan)
        outcomes = [
            {"image": scan.cropped(image), "seconds": seconds / len(places), "cause": cause}
            for image, cause in zip(result.image, result.poor_fit_cause, strict=True)
        ]
        if with_coils and solver.asked().name != BASELINE:
            sets = [maps for maps in (result.sensitivities, result.second_sensitivities) if maps is not None]
            for outcome, maps, place in zip(outcomes, np.stack(sets, 1), places, strict=True):
                outcome |= coil_quality.judge_coils(maps, kspace[place], scan)
        return outcomes

    def calibrate(places: list[int]) -> list[Arrays]:
        return [
            coil_quality.judge_espirit(measured(place), sampling, kspace[place], scan) for place in places
        ]

    outcomes = {}
    for solver in solvers:
        keys = [digest(entry, solver.recipe(sampling.name), "cause") for entry in data]
        compute, places = functools.partial(solve, solver), list(range(len(keys)))
        outcomes[solver.name] = cache.fetch(keys, compute) if solver.can_resume else compute(places)
        progress(len(kspace))
    if any("residual" in scores[0] for scores in outcomes.values()):
        keys = [digest(entry, coil_quality.ESPIRIT, espirit.implementations()) for entry in data]
        outcomes[coil_quality.ESPIRIT] = cache.fetch(keys, calibrate)
    return outcomes
