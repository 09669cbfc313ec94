"""One scan under one pattern: undersample it, and run or resume every method."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from jointdiff_jax.evaluation import coil_quality
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.evaluation.slice_cache import Arrays, SliceCache, digest
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.study import BASELINE
from jointdiff_jax.io import Scan


@dataclass
class Case:
    """Each dictionary is by method. Images and residuals have a (row, column) for each slice."""

    images: dict[str, list[np.ndarray]] = field(default_factory=dict)
    seconds: dict[str, list[float]] = field(default_factory=dict)
    poor_fits: dict[str, list[int]] = field(default_factory=dict)  # slice numbers
    residuals: dict[str, list[np.ndarray]] = field(default_factory=dict)
    maps: dict[str, np.ndarray] = field(default_factory=dict)  # (coil, row, column), of the middle slice


def judges_coils(scan: Scan, sampling: Sampling) -> bool:
    """Coil quality is measured where the paper does so, on random columns with calibration lines."""
    has_calibration = sampling.calibration_lines >= coil_quality.SMALLEST_CALIBRATION
    return scan.coils > 1 and sampling.name.startswith("cartesian") and has_calibration


def run_case(
    scan: Scan,
    sampling: Sampling,
    solvers: Sequence[Solver],
    cache: SliceCache,
    progress: Callable[[], object],
) -> Case:
    """`progress` is called after each slice of each solver."""
    case = Case()
    for position, number in enumerate(scan.slice_numbers):
        outcomes = _run_slice(scan.read_slice(number), scan, sampling, solvers, cache, progress)
        for method, outcome in outcomes.items():
            if "image" in outcome:
                case.images.setdefault(method, []).append(outcome["image"])
                case.seconds.setdefault(method, []).append(float(outcome["seconds"]))
                if outcome["poor_fit"]:
                    case.poor_fits.setdefault(method, []).append(number)
            if "residual" in outcome:
                case.residuals.setdefault(method, []).append(outcome["residual"])
                if position == len(scan.slice_numbers) // 2:
                    case.maps[method] = outcome["maps"]
    return case


def _run_slice(
    kspace: np.ndarray,
    scan: Scan,
    sampling: Sampling,
    solvers: Sequence[Solver],
    cache: SliceCache,
    progress: Callable[[], object],
) -> dict[str, Arrays]:
    measured = functools.cache(lambda: sampling.apply(kspace))  # a resumed slice needs no transform
    data = digest(kspace, scan.noise, scan.support, scan.crop, sampling.name, sampling.mask)
    with_coils = judges_coils(scan, sampling)

    def solve(solver: Solver) -> Arrays:
        result, seconds = solver.timed(measured(), sampling, scan)
        outcome = {"image": scan.cropped(result.image), "seconds": seconds, "poor_fit": result.poor_fit}
        if with_coils and solver.method != BASELINE:
            outcome |= coil_quality.judge_coils(result.sensitivities, kspace, scan)
        return outcome

    def calibrate() -> Arrays:
        maps = coil_quality.espirit_maps(measured(), sampling.calibration_lines)
        return coil_quality.judge_coils(maps, kspace, scan)

    outcomes = {}
    for solver in solvers:
        outcomes[solver.method] = cache.fetch(digest(data, solver.recipe(sampling.name)), solve, solver)
        progress()
    if any("residual" in outcome for outcome in outcomes.values()) and coil_quality.has_espirit():
        outcomes[coil_quality.ESPIRIT] = cache.fetch(digest(data, coil_quality.ESPIRIT), calibrate)
    return outcomes
