"""Part the smooth phase between image and coils: the coils take that of the blurred coil images."""

import numpy as np

from jointdiff_jax.physics.noise import offsets_from_centre

_WIDTH, _REACH = 3.0, 20  # k-space samples: the blur is exp(-radius / width)


def _waves(frequencies: np.ndarray, size: int) -> np.ndarray:
    """(frequency, pixel)"""
    return np.exp(2j * np.pi * np.outer(frequencies, np.arange(size) - size // 2) / size).astype(np.complex64)


def echo_ramp(shape: tuple[int, ...], offset: tuple[int, int]) -> np.ndarray:
    """(row, column): the phase that an image lost when its echo was moved back by `offset`."""
    return _waves(np.array(offset[:1]), shape[0]).T * _waves(np.array(offset[1:]), shape[1])


def _low_waves(size: int) -> np.ndarray:
    reach = min(_REACH, (size - 1) // 2)
    return _waves(np.arange(-reach, reach + 1), size)


def central_spectrum(coil_images: np.ndarray) -> np.ndarray:
    """The middle of the centred k-space (coil, row, column), unscaled, for less than a whole FFT costs."""
    rows, columns = map(_low_waves, coil_images.shape[1:])
    return rows.conj() @ coil_images @ columns.conj().T


def blurred(coil_images: np.ndarray) -> np.ndarray:
    """(coil, row, column), at any scale. The kernel has long tails, so that air takes the phase of tissue."""
    spectrum, (rows, columns) = central_spectrum(coil_images), map(_low_waves, coil_images.shape[1:])
    window = np.exp(-np.hypot(*offsets_from_centre(spectrum.shape)) / _WIDTH, dtype=np.float32)
    return rows.T @ (spectrum * (window / (np.abs(spectrum).max() or 1))) @ columns


def turn_towards(sensitivities: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The phase factor (row, column) after which sensitivities combine `reference` to a positive image."""
    return np.exp(1j * np.angle((sensitivities.conj() * reference).sum(0)))
