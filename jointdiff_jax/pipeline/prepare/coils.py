"""Whitening and coil compression, as one pair of matrices between physical and virtual coils."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.aliases import Array
from jointdiff_jax.errors import InputError

_COIL_COUNTS = (8, 12, 16, 24, 32)  # few, since each is compiled apart
_LOST_SIGNAL = 5e-4


class CoilMixing(NamedTuple):
    to_virtual: Array  # (virtual, physical)
    to_physical: Array  # (physical, virtual)


def whitening(noise: ArrayLike | None, coils: int) -> CoilMixing:
    """Decorrelate coils from noise samples (coil, n), keeping their mean noise power."""
    if noise is None:
        return CoilMixing(np.eye(coils), np.eye(coils))
    noise = np.asarray(noise)
    if noise.ndim != 2 or len(noise) != coils or noise.shape[1] < coils or noise.dtype.kind not in "fc":
        raise InputError(
            f"The noise has shape {noise.shape}; give (coil, n) with {coils} coils and n >= {coils}."
        )
    if not np.isfinite(noise).all():
        raise InputError("The noise samples hold NaN or infinity; remove those or give no noise.")
    if not noise.any():
        return whitening(None, coils)
    noise = noise.astype(np.complex128)
    powers, directions = np.linalg.eigh(noise @ noise.conj().T)
    # The floor keeps a dead coil from being amplified without bound.
    deviations = np.sqrt(np.maximum(powers / powers.mean(), 1e-3))
    return CoilMixing(
        directions / deviations @ directions.conj().T, directions * deviations @ directions.conj().T
    )


def _enough_coils(powers: np.ndarray) -> int:
    """The fewest components, of these falling powers, that leave out hardly anything but noise."""
    above_noise = powers - powers[-1]
    enough = (count for count in _COIL_COUNTS if above_noise[count:].sum() <= _LOST_SIGNAL * powers.sum())
    return next(enough, _COIL_COUNTS[-1])


def compression(samples: np.ndarray, white: CoilMixing, virtual_coils: int | None) -> CoilMixing:
    """Follow `white` with the strongest principal components of one slice's samples (coil, n)."""
    mixing = white
    if (virtual_coils or _COIL_COUNTS[0]) < len(samples):
        whitened = white.to_virtual @ samples.astype(np.complex128)
        powers, directions = np.linalg.eigh(whitened @ whitened.conj().T)
        strongest = directions[:, ::-1][:, : virtual_coils or _enough_coils(powers[::-1])]
        mixing = CoilMixing(strongest.conj().T @ white.to_virtual, white.to_physical @ strongest)
    return CoilMixing(*(matrix.astype(np.complex64) for matrix in mixing))
