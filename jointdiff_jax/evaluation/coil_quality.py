"""How well sensitivities describe the fully sampled coil images, and ESPIRiT's maps to compare with."""

import numpy as np

from jointdiff_jax.evaluation.espirit import candidate_maps
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.evaluation.slice_cache import Arrays
from jointdiff_jax.io import Scan
from jointdiff_jax.io.scan import coil_images

ESPIRIT = "ESPIRiT"
_PICTURED_COILS = 8


def null_space_residual(sensitivities: np.ndarray, images: np.ndarray) -> np.ndarray:
    """RSS of (1 - S S+) z (Uecker et al. 2014), for maps S ([set,] coil, row, column) and coil images z."""
    sets = sensitivities.reshape(-1, *images.shape)
    while len(sets):
        norm = np.linalg.norm(sets[0], axis=0)
        unit = sets[0] / np.where(norm > 0, norm, 1)
        images, sets = (
            left - unit * (unit.conj() * left).sum(-3, keepdims=True) for left in (images, sets[1:])
        )
    return np.linalg.norm(images, axis=0)


def relative_residual(residual: np.ndarray, reference: np.ndarray) -> float:
    """The norm of a residual (row, column) over that of the reference image."""
    return float(np.linalg.norm(residual.astype(np.float64)) / np.linalg.norm(reference.astype(np.float64)))


def pictured_maps(maps: np.ndarray) -> np.ndarray:
    """(2, coil, row, column): magnitude and phase of evenly chosen coils.

    Methods part the common phase between image and coils as they like, so it is that against the first coil.
    """
    chosen = maps[:: -(-len(maps) // _PICTURED_COILS)]
    return np.array([np.abs(chosen), np.angle(chosen * chosen[0].conj())], np.float16)


def judge_coils(sensitivities: np.ndarray, kspace: np.ndarray, scan: Scan) -> Arrays:
    """For maps (set, coil, row, column): the `residual` against a full slice, and the `maps` to show."""
    sensitivities = scan.cropped(sensitivities)
    residual = null_space_residual(sensitivities, coil_images(scan, kspace))
    return {"residual": residual.astype(np.float32), "maps": pictured_maps(sensitivities[0])}


def judge_espirit(measured: np.ndarray, sampling: Sampling, kspace: np.ndarray, scan: Scan) -> Arrays:
    """`judge_coils` for whichever implementation leaves the least."""
    candidates = candidate_maps(measured, sampling.calibration_lines, sampling.phase_axis)
    judged = (judge_coils(maps, kspace, scan) for maps in candidates)
    return min(judged, key=lambda outcome: np.linalg.norm(outcome["residual"].astype(float)))
