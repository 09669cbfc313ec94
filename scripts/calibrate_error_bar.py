"""Fit the weights in jointdiff_jax/pipeline/error_bar.py on scans simulated from magnitude images.

    python scripts/calibrate_error_bar.py IMAGES

The scans vary in anatomy, phase, number and distance of coils, noise and pattern. Run it again when the
bundled prior or the sampler changes.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_fill_holes
from scipy.optimize import minimize

from jointdiff_jax import reconstruct
from jointdiff_jax.evaluation.simulation import simulate_scan
from jointdiff_jax.io.arrays.domain import to_image
from jointdiff_jax.physics.masks import make_mask
from jointdiff_jax.pipeline import error_bar
from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.data.patches import make_patch
from jointdiff_jax.training.data.readers import read_images

SIDE, COVERAGE = 112, 0.9
PATTERNS = (
    "cartesian3",
    "cartesian4",
    "cartesian6_acl6",
    "equispaced3",
    "equispaced4",
    "gaussian4",
    "radial8",
)


def simulated(path: Path, rng: np.random.Generator) -> np.ndarray:
    """Fully sampled k-space (coil, row, column) of a whole slice from the file."""
    data = default_config().data
    images = read_images(path, data)[0]
    image = images[rng.integers(len(images) // 4, len(images) - len(images) // 4)]
    data.patch, data.gradient_echo_fraction, data.zoom = SIDE, 0.5, (max(image.shape) / SIDE,) * 2
    patch = make_patch(image, data, True, rng)
    noise = np.percentile(np.abs(patch), 99) * np.exp(rng.uniform(np.log(0.002), np.log(0.03)))
    return simulate_scan(patch, coils=rng.choice([4, 8]), distance=rng.uniform(1.45, 2), noise=noise)


def one_case(kspace: np.ndarray, pattern: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Inside the anatomy: the bar's ingredients (2, pixel), and the errors (pixel,) over their RMS."""
    mask = make_mask(pattern, (SIDE, SIDE), seed=seed)
    result = reconstruct(kspace, mask, samples=8, settings={"row_margin": 0, "column_margin": 0})
    spread = error_bar.ingredients(result.std[None], np.zeros(1))[0, 0]
    # The second ingredient is what the present bar holds besides the first.
    left = np.median(result.error_bar**2 - (error_bar.WEIGHTS[0] * spread) ** 2)
    parts = np.stack([spread, np.full_like(spread, np.sqrt(max(left, 0)) / error_bar.WEIGHTS[1])])
    truth = np.linalg.norm(to_image(kspace), axis=0)
    inside = binary_fill_holes(truth > 0.15 * np.percentile(truth, 99))
    errors = np.abs(result.image - truth)[inside]
    return parts[:, inside] / np.sqrt(np.mean(errors**2)), errors / np.sqrt(np.mean(errors**2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("images", type=Path, help="a folder of training images")
    parser.add_argument("--scans", type=int, default=28)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, files = np.random.default_rng(0), list(find_files(args.images).values())
    # Each folder is as likely as any other, however many files it has.
    odds = 1 / np.array([sum(other.parent == path.parent for other in files) for path in files])
    chosen = rng.choice(len(files), args.scans, p=odds / odds.sum())
    cases = [
        one_case(simulated(files[at], rng), PATTERNS[n % len(PATTERNS)], n) for n, at in enumerate(chosen)
    ]

    def pinball(weights: np.ndarray) -> float:
        excesses = (errors - error_bar.error_bar(parts, tuple(weights)) for parts, errors in cases)
        return sum(np.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean() for excess in excesses)

    weights = tuple(np.abs(minimize(pinball, error_bar.WEIGHTS, method="Nelder-Mead").x).round(2).tolist())
    covered = [np.mean(errors <= error_bar.error_bar(parts, weights)) for parts, errors in cases]
    print(f"WEIGHTS = {weights}")
    print(f"covered: {np.mean(covered):.0%} on average, from {min(covered):.0%} to {max(covered):.0%}")


if __name__ == "__main__":
    main()
