"""What jointdiff does after its sampler, for a peer's coil images, so that a comparison is fair."""

import jax.numpy as jnp
import numpy as np

from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.noise import estimate_noise
from jointdiff_jax.physics.operator import Operator
from jointdiff_jax.pipeline.finish.completion import noise_floor


def with_noise_floor(
    coil_images: np.ndarray, fourier: Operator, samples: np.ndarray, noise_level: float
) -> np.ndarray:
    """(coil, row, column) with the samples put back, and brightened so that their RSS holds the floor."""
    unit = np.abs(samples).max() or 1.0
    model, zero_filled = jnp.asarray(coil_images / unit), fourier.adjoint(fourier.weights * (samples / unit))
    residual = zero_filled - fourier.normal(model)
    floor, completed = noise_floor(residual, fourier, noise_level / unit), np.asarray(model + residual)
    return unit * completed * np.sqrt(1 + float(floor) / (np.linalg.norm(completed, axis=0) ** 2 + 1e-20))


def on_grid_with_noise_floor(coil_images: np.ndarray, measured: np.ndarray) -> np.ndarray:
    """For k-space (coil, row, column) that is zero where it was not measured."""
    mask = np.asarray(measured.any(0))
    return with_noise_floor(coil_images, CartesianFourier(mask), measured, estimate_noise(measured, mask))
