"""Part the smooth phase between image and coils: the coils take that of the blurred coil images."""

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.fourier import from_central_spectrum, offsets_from_centre
from jointdiff_jax.physics.model import phasor

_WIDTH = 3.0  # k-space samples: the blur is exp(-radius / width)
_REACH = 32  # samples on each side of the centre


def spectrum_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(2 * min(_REACH, (size - 1) // 2) + 1 for size in shape)


def echo_ramp(shape: tuple[int, ...], offset: Array) -> jax.Array:
    """(row, column): the phase that an image lost when its echo was moved back by `offset`."""
    rows, columns = (
        jnp.exp(2j * np.pi / size * (offset[axis] * places % size))
        for axis, (places, size) in enumerate(zip(offsets_from_centre(shape), shape, strict=True))
    )
    return rows * columns


def blurred(spectrum: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Coil images from their central spectrum. Long tails give air the phase of the tissue beside it."""
    window = np.exp(-np.hypot(*offsets_from_centre(spectrum.shape)) / _WIDTH, dtype=np.float32)
    return from_central_spectrum(spectrum * window, shape)


def turn_towards(sensitivities: jax.Array, reference: Array) -> jax.Array:
    """The phase factor after which sensitivities combine `reference` to a positive image."""
    return phasor((sensitivities.conj() * reference).sum(-3))


def angle(values: jax.Array) -> jax.Array:
    """With a finite gradient at zero."""
    return jnp.angle(phasor(values))
