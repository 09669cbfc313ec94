"""A noise scan, or its covariance, that the user gives beside a scan."""

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.scan import spell_shape
from jointdiff_jax.physics.noise import is_covariance

NOISE_NAMES = ("noise", "covariance")
_STRONGEST_NOISE = 8  # over the median; even for a single coil, one sample in 2^64 gets there


def as_noise(array: np.ndarray, coils: int, *, coil_axis: int = 0) -> np.ndarray:
    """Samples (coil, n) or their covariance (coil, coil). The coils lie on the first axis of their length."""
    fitting = [axis for axis, size in enumerate(array.shape) if size == coils or coils == 1]
    if array.dtype.kind not in "fc" or not fitting or array.size < coils**2:
        raise InputError(
            f"the noise is {array.dtype} {spell_shape(array.shape)}, but the scan has {coils} coils. Give "
            f"complex samples of each, as {coils} x n, or their covariance, as {coils} x {coils}."
        )
    noise = np.moveaxis(array, coil_axis if coil_axis in fitting else fitting[0], 0).reshape(coils, -1)
    if not (np.isfinite(noise).all() and noise.any()):
        raise InputError("the noise holds NaN, infinity or only zeros. Export it again.")
    if not is_covariance(noise):
        noise = noise[:, noise.any(0)]
        strengths = np.abs(noise).max(0)
        if noise.shape[1] <= coils:
            raise InputError(
                f"the noise is no covariance, and has too few samples for {coils} coils. Give the whole scan."
            )
        if strengths.max() > _STRONGEST_NOISE * np.median(strengths):
            raise InputError(
                "the noise has peaks that are far above the rest, as signal or spikes have. "
                "Give a scan without excitation."
            )
    return noise
