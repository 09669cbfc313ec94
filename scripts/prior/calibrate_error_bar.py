"""Fit the weights in jointdiff_jax/pipeline/solve/error_bar.py on simulated scans.

    python scripts/prior/calibrate_error_bar.py RUN [--prior bundled-0.1]

The scans are made of the validation images of RUN, a folder that `jointdiff train` wrote. Run it again when
the bundled prior or the sampler changes, and with a prior that has no guide for the second set of weights.
"""

import argparse
import json
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from ml_collections import ConfigDict
from scipy.ndimage import binary_fill_holes
from scipy.optimize import brentq, minimize

from jointdiff_jax import reconstruct
from jointdiff_jax.io.arrays.domain import to_image
from jointdiff_jax.pipeline.solve.error_bar import WEIGHTS
from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.data.split import split_by_subject
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.steps.scans import Kind, SimulatedScan, simulate

COVERAGE = 0.9
KINDS = (Kind((96, 128), 4, "columns"), Kind((96, 128), 8, "columns"), Kind((96, 96), 6, "points"))


def one_case(scan: SimulatedScan, prior: str) -> tuple[np.ndarray, np.ndarray]:
    """Inside the anatomy: the bar's ingredients (3, pixel) and the errors (pixel,), over the errors' RMS."""
    kspace = scan.kspace[:8]
    parts = []
    for weights in (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0):  # each gives one ingredient as the bar
        with mock.patch.dict(WEIGHTS, dict.fromkeys(WEIGHTS, weights)):
            result = reconstruct(
                kspace, scan.mask, prior=prior, samples=8, settings={"row_margin": 0, "column_margin": 0}
            )
        parts.append(result.error_bar)
    truth = np.linalg.norm(to_image(kspace), axis=0)
    inside = binary_fill_holes(truth > 0.15 * np.percentile(truth, 99))
    errors = np.abs(result.image - truth)[inside]
    scale = np.sqrt(np.mean(errors**2))
    return np.array(parts)[:, inside] / scale, errors / scale


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--prior", default="bundled")
    parser.add_argument("--scans", type=int, default=48)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    run, rng = RunFolder(args.run), np.random.default_rng(0)
    data, cache = ConfigDict(json.loads(run.recipe.read_text())).data, ImageCache(run.images)
    pool = split_by_subject(cache.catalogue.subjects, data).validation
    scans = (simulate(cache[rng.choice(pool)], KINDS[n % len(KINDS)], data, rng) for n in range(args.scans))
    cases = [one_case(scan, args.prior) for scan in scans]

    def pinball(weights: np.ndarray) -> float:
        excesses = (errors - np.sqrt(weights**2 @ parts**2) for parts, errors in cases)
        return sum(np.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean() for excess in excesses)

    def shares(weights: np.ndarray) -> list[float]:
        return [np.mean(errors <= np.sqrt(weights**2 @ parts**2)) for parts, errors in cases]

    # The pinball loss sets the proportions; a last factor makes the mean over scans come out right.
    used = cases[0][0].any(1) | [True, True, False]
    fitted = used * np.abs(minimize(pinball, [2, 1, 1], method="Nelder-Mead").x)
    fitted *= brentq(lambda factor: np.mean(shares(factor * fitted)) - COVERAGE, 0.5, 2)
    weights, covered = tuple(fitted.round(2).tolist()), shares(fitted)
    print(f"weights: {weights}")
    print(f"covered: {np.mean(covered):.0%} on average, from {min(covered):.0%} to {max(covered):.0%}")


if __name__ == "__main__":
    main()
