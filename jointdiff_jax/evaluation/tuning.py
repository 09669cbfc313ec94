"""The paper's grid search. Settings are data to the compiled sampler, so the grid compiles nothing anew."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.cases import data_digests
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.evaluation.slice_cache import Arrays, SliceCache
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.study import Study
from jointdiff_jax.identity import digest
from jointdiff_jax.io import Scan
from jointdiff_jax.io.scan import reference_image
from jointdiff_jax.metrics import psnr
from jointdiff_jax.pipeline.batches import slices_per_chunk

_FACTORS = {
    "lambda_start": (0.5, 1, 1.5),
    "lambda_end": (0.3, 1, 3),
    "mu_start": (1, 10),
    "mu_end": (0.25, 1, 4),
}
_LARGEST_LAMBDA = 1.0


class Trial(NamedTuple):
    changes: dict[str, Any]
    psnr: float  # the mean over all slices and patterns, in the paper's convention


def default_grid(settings: Mapping[str, Any]) -> dict[str, list[float]]:
    """The ends of the lambda and mu schedules, around their present values and including those."""
    if not _FACTORS.keys() <= settings.keys():
        raise InputError(f"Only the method paper has a default grid. Give --grid for: {', '.join(settings)}.")
    grid = {}
    for name, factors in _FACTORS.items():
        most = max(_LARGEST_LAMBDA, settings[name]) if name.startswith("lambda") else math.inf
        grid[name] = sorted({min(float(f"{settings[name] * factor:.6g}"), most) for factor in factors})
    return grid


def grid_points(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def search(
    study: Study, points: Sequence[dict[str, Any]], cache: SliceCache, progress: Callable[[int], object]
) -> Iterator[Trial]:
    """Try each point on the study's one solver. `progress` gets the number of slices just scored."""
    (base,) = study.solvers
    for changes in points:
        solver, scores = base.changed(**changes), []
        for subject in study.subjects:
            with subject.open() as scan:
                chunks = scan.chunks(slices_per_chunk(scan.coils, *scan.image_shape))
                for sampling, (numbers, _) in itertools.product(study.samplings(subject, scan), chunks):
                    scores += _scores(solver, scan.read(numbers), scan, sampling, cache)
                    progress(len(numbers))
        yield Trial(changes, fmean(scores))


def _scores(
    solver: Solver, kspace: np.ndarray, scan: Scan, sampling: Sampling, cache: SliceCache
) -> list[float]:
    def compute(places: list[int]) -> list[Arrays]:
        images = solver.solve(
            np.stack([sampling.apply(full) for full in kspace[places]]), sampling, scan
        ).image
        pairs = zip(scan.cropped(images), kspace[places], strict=True)
        return [{"psnr": psnr(image, reference_image(scan, full))} for image, full in pairs]

    keys = [digest(entry, solver.recipe(sampling.name)) for entry in data_digests(kspace, scan, sampling)]
    return [float(scores["psnr"]) for scores in cache.fetch(keys, compute)]


def best_of(trials: Sequence[Trial]) -> Trial:
    stable = [trial for trial in trials if trial.psnr > -math.inf]  # NaN compares false too
    if not stable:
        raise InputError("The method diverged at every point of the grid. Try smaller step sizes.")
    return max(stable, key=lambda trial: trial.psnr)
