"""Part the smooth phase between image and coils: the coils take that of the blurred coil images."""

import numpy as np

from jointdiff_jax.physics.fourier import low_waves, waves
from jointdiff_jax.physics.noise import offsets_from_centre

_WIDTH = 3.0  # k-space samples: the blur is exp(-radius / width)


def echo_ramp(shape: tuple[int, ...], offset: tuple[int, int]) -> np.ndarray:
    """(row, column): the phase that an image lost when its echo was moved back by `offset`."""
    return waves(np.array(offset[:1]), shape[0]).T * waves(np.array(offset[1:]), shape[1])


def blurred(spectrum: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Coil images at any scale, from their `central_spectrum`. Long tails give air the phase of tissue."""
    rows, columns = map(low_waves, shape)
    window = np.exp(-np.hypot(*offsets_from_centre(spectrum.shape)) / _WIDTH, dtype=np.float32)
    return rows.T @ (spectrum * (window / (np.abs(spectrum).max() or 1))) @ columns


def turn_towards(sensitivities: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The phase factor (row, column) after which sensitivities combine `reference` to a positive image."""
    return np.exp(1j * np.angle((sensitivities.conj() * reference).sum(0)))
