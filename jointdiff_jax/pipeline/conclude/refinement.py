"""At very high SNR the residual is signal that smooth coils miss. Kernels carry it to the missing lines."""

import numpy as np

from jointdiff_jax.io.arrays.domain import to_image, to_kspace
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.kernels import predict
from jointdiff_jax.physics.masks import central_block, line_steps
from jointdiff_jax.pipeline.prepare.planning import Plan
from jointdiff_jax.pipeline.stages import SliceResult

_BLOCK, _WIDEST_GAP = 48, 4
_MOST_UNEXPLAINED = 0.03  # above it, the residual is noise and the work is wasted


def _is_regular(mask: np.ndarray) -> bool:
    """Whether lines are missing, and nearly all gaps between measured ones are alike and narrow."""
    gaps = np.concatenate([line_steps(mask, axis) for axis in (0, 1)])
    gaps = gaps[gaps > 1]
    return gaps.size > 0 and gaps.max() <= _WIDEST_GAP and np.mean(gaps == gaps.max()) > 0.8


def refined_image(plan: Plan, result: SliceResult) -> np.ndarray:
    """The slice's image (row, column)."""
    data, image = plan.data, np.asarray(result.image)
    if not isinstance(data.fourier, CartesianFourier) or not 0 < result.unexplained < _MOST_UNEXPLAINED:
        return image
    if not _is_regular(np.asarray(data.kspace.any(0))):
        return image
    before = np.asarray(result.completed, complex)
    source = to_kspace(before) if data.reference is None else np.asarray(data.reference.kspace)
    block = source[:, *central_block(image.shape, (_BLOCK, _BLOCK))]
    wanted = np.ones(image.shape, bool) if data.support is None else np.asarray(data.support)
    missing = predict(np.asarray(result.residual), wanted, block, is_residual=True)
    gain = (np.abs(before + to_image(missing)) ** 2 - np.abs(before) ** 2).sum(0)
    return np.sqrt(np.maximum(image.astype(float) ** 2 + gain, 0)).astype(np.float32)
