"""Score a volume (slice, row, column) as the paper does and as fastMRI does."""

from typing import NamedTuple

import numpy as np

from jointdiff_jax.evaluation.metrics import nmse, psnr, ssim
from jointdiff_jax.io.scan import middle

PAPER_CONVENTION = "paper: peak per slice"
FASTMRI_CONVENTION = "fastMRI: peak per volume, central square"


class Scores(NamedTuple):
    psnr: float
    ssim: float
    nmse: float


def _scores(image: np.ndarray, reference: np.ndarray) -> Scores:
    return Scores(psnr(image, reference), ssim(image, reference), nmse(image, reference))


def paper_scores(volume: np.ndarray, reference: np.ndarray) -> Scores:
    """Each slice against its own peak; then the mean over slices."""
    per_slice = [_scores(*pair) for pair in zip(volume, reference, strict=True)]
    return Scores(*np.mean(per_slice, axis=0).tolist())


def fastmri_scores(volume: np.ndarray, reference: np.ndarray) -> Scores:
    """The central square of all slices at once, against its peak."""
    rows, columns = (middle(size, min(reference.shape[1:])) for size in reference.shape[1:])
    return _scores(volume[:, rows, columns], reference[:, rows, columns])
