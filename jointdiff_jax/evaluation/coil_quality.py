"""How well sensitivities describe the fully sampled coil images, and ESPIRiT's maps to compare with."""

import importlib.util

import numpy as np

from jointdiff_jax.evaluation.slice_cache import Arrays
from jointdiff_jax.evaluation.study import coil_images
from jointdiff_jax.io import Scan

ESPIRIT = "ESPIRiT"
ESPIRIT_MISSING = "ESPIRiT is left out, since SigPy is not installed; the extra `espirit` adds it."
SMALLEST_CALIBRATION = 3
_LARGEST_CALIBRATION = 32
_LARGEST_KERNEL = 6
_POWER_ITERATIONS = 30
_PICTURED_COILS = 8


def null_space_residual(sensitivities: np.ndarray, images: np.ndarray) -> np.ndarray:
    """RSS of (1 - S S*) z (Uecker et al. 2014): (row, column) for maps S and coil images z."""
    norm = np.linalg.norm(sensitivities, axis=0)
    unit = sensitivities / np.where(norm > 0, norm, 1)
    return np.linalg.norm(images - unit * (unit.conj() * images).sum(0), axis=0)


def relative_residual(residual: np.ndarray, reference: np.ndarray) -> float:
    """The norm of a residual (row, column) over that of the reference image."""
    return float(np.linalg.norm(residual.astype(np.float64)) / np.linalg.norm(reference.astype(np.float64)))


def pictured_maps(maps: np.ndarray) -> np.ndarray:
    """The magnitudes of evenly chosen coils of (coil, row, column)."""
    return np.abs(maps[:: -(-len(maps) // _PICTURED_COILS)]).astype(np.float16)


def judge_coils(sensitivities: np.ndarray, kspace: np.ndarray, scan: Scan) -> Arrays:
    """The `residual` (row, column) against one fully sampled slice, and the `maps` to show; both cropped."""
    sensitivities = scan.cropped(sensitivities)
    residual = null_space_residual(sensitivities, scan.cropped(coil_images(kspace)))
    return {"residual": residual.astype(np.float32), "maps": pictured_maps(sensitivities)}


def has_espirit() -> bool:
    return importlib.util.find_spec("sigpy") is not None


def espirit_maps(measured: np.ndarray, width: int) -> np.ndarray:
    """One set of maps from the central `width` x `width` samples of k-space (coil, row, column).

    Two choices favour ESPIRiT: the maps are not cropped to the object, and the kernel shrinks with the
    calibration region, where SigPy's fixed 6 would leave too few patches.
    """
    from sigpy.mri.app import EspiritCalib

    width = min(width, _LARGEST_CALIBRATION, *measured.shape[1:])
    kernel = int(np.clip(-(-width // 3), SMALLEST_CALIBRATION, _LARGEST_KERNEL))
    # SigPy divides by the first coil's map, so that must not be a dead coil.
    order = np.argsort(-np.abs(measured).max((1, 2)))
    with np.errstate(invalid="ignore", divide="ignore"):
        maps = EspiritCalib(
            measured[order] / np.abs(measured).max(),
            calib_width=width,
            kernel_width=kernel,
            crop=0,
            max_iter=_POWER_ITERATIONS,
            show_pbar=False,
        ).run()
    return np.nan_to_num(maps[np.argsort(order)])
