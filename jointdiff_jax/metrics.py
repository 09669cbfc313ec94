"""PSNR, SSIM and NMSE of magnitude images (row, column) or volumes (slice, row, column).

No intensity is fitted. `peak` defaults to the maximum of the whole reference: that is the paper's convention
for one slice, and fastMRI's for a volume.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import uniform_filter

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.scan import middle

# Wang et al. (2004) with the uniform window that fastMRI uses.
SSIM_WINDOW = 7
_LUMINANCE_CONSTANT, _CONTRAST_CONSTANT = 0.01, 0.03
PAPER_CONVENTION = "paper: peak per slice"
FASTMRI_CONVENTION = "fastMRI: peak per volume, central square"


def psnr(image: ArrayLike, reference: ArrayLike, *, peak: float | None = None) -> float:
    """10 log10(peak^2 / mean squared error), in dB; infinite for equal images."""
    image, reference = _over_peak(image, reference, peak)
    error = np.mean((image - reference) ** 2)
    return float(-10 * np.log10(error)) if error != 0 else float("inf")


def ssim(image: ArrayLike, reference: ArrayLike, *, peak: float | None = None) -> float:
    """The structural similarity in 7 x 7 windows, averaged over all whole windows of all slices."""
    image, reference = _over_peak(image, reference, peak)
    if min(reference.shape[-2:]) < SSIM_WINDOW:
        raise InputError(f"SSIM needs at least {SSIM_WINDOW} rows and columns, not {reference.shape[-2:]}.")
    inner = slice(SSIM_WINDOW // 2, -(SSIM_WINDOW // 2))

    def local_mean(values: np.ndarray) -> np.ndarray:
        return uniform_filter(values, SSIM_WINDOW, axes=(-2, -1))[..., inner, inner]

    means = local_mean(image), local_mean(reference)
    cross, power = means[0] * means[1], means[0] ** 2 + means[1] ** 2
    unbiased = SSIM_WINDOW**2 / (SSIM_WINDOW**2 - 1)
    covariance = unbiased * (local_mean(image * reference) - cross)
    variances = unbiased * (local_mean(image**2 + reference**2) - power)
    luminance = (2 * cross + _LUMINANCE_CONSTANT**2) / (power + _LUMINANCE_CONSTANT**2)
    structure = (2 * covariance + _CONTRAST_CONSTANT**2) / (variances + _CONTRAST_CONSTANT**2)
    return float(np.mean(luminance * structure))


def nmse(image: ArrayLike, reference: ArrayLike) -> float:
    """The energy of the error over that of the reference."""
    image, reference = _over_peak(image, reference, None)
    return float(np.sum((image - reference) ** 2) / np.sum(reference**2))


def _over_peak(image: ArrayLike, reference: ArrayLike, peak: float | None) -> tuple[np.ndarray, np.ndarray]:
    if np.iscomplexobj(image) or np.iscomplexobj(reference):
        raise InputError("Scores compare real images; take the magnitude first.")
    image, reference = np.asarray(image, np.float64), np.asarray(reference, np.float64)
    if image.shape != reference.shape or reference.ndim < 2:
        raise InputError(
            f"The image has shape {image.shape} and the reference {reference.shape}; "
            "give both as the same ([slice,] row, column)."
        )
    peak = float(reference.max()) if peak is None else peak
    if not peak > 0:
        raise InputError(f"The reference's peak is {peak}; scores need a reference with signal.")
    return image / peak, reference / peak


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
