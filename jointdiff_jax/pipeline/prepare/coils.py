"""Whitening and coil compression, as one pair of matrices between physical and virtual coils."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.noise import is_covariance
from jointdiff_jax.pipeline.problem import CoilMixing

COIL_COUNTS = (8, 12, 16, 24, 32)  # few, since each is compiled apart
_LOST_SIGNAL = 5e-4
_LOOSEST_BOUND = 8  # by which signal in the outer samples may overstate the noise
_BLOCK = 4096  # samples


class Components(NamedTuple):
    """The principal components of one slice's whitened coils, the strongest first."""

    powers: np.ndarray  # (coil,)
    directions: np.ndarray  # (coil, component)


def whitening(noise: ArrayLike | None, coils: int) -> CoilMixing:
    """Decorrelate coils from noise samples (coil, n) or their covariance, keeping their mean noise power."""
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
    powers, directions = np.linalg.eigh(noise if is_covariance(noise) else noise @ noise.conj().T)
    if powers[0] < -1e-3 * powers[-1]:
        raise InputError(
            "The noise is symmetric like a covariance, but has a negative eigenvalue. Give its samples."
        )
    # The floor keeps a dead coil from being amplified without bound.
    deviations = np.sqrt(np.maximum(powers / powers.mean(), 1e-3))
    return CoilMixing(
        directions / deviations @ directions.conj().T, directions * deviations @ directions.conj().T
    )


def noise_colour(noise: ArrayLike | None, coils: int, at_most: float) -> np.ndarray:
    """(coil, coil): what makes a scan's noise of white noise. `at_most` is the level of its outer samples.

    A noise scan gives the level too, unless it is plainly in other units.
    """
    level = at_most
    if noise is not None:
        noise = np.asarray(noise, complex)
        given = np.sqrt(np.mean(np.diag(noise).real if is_covariance(noise) else np.abs(noise) ** 2))
        level = min(given, at_most) if _LOOSEST_BOUND * given > at_most else at_most
    return np.asarray(level * whitening(noise, coils).to_physical, np.complex64)


def principal_components(samples: np.ndarray, white: CoilMixing) -> Components:
    """Of samples (coil, n). Each block is summed in single precision, where it stays in the cache."""
    covariance = np.zeros((len(samples),) * 2, complex)
    for start in range(0, samples.shape[1], _BLOCK):
        block = samples[:, start : start + _BLOCK]
        peak = float(np.abs(block).max()) or 1.0
        block = block * np.float32(1 / peak)
        covariance += (block @ block.conj().T).astype(complex) * peak**2
    powers, directions = np.linalg.eigh(white.to_virtual @ covariance @ white.to_virtual.conj().T)
    return Components(powers[::-1], directions[:, ::-1].astype(np.complex64))


def enough_coils(slices: Sequence[Components]) -> int:
    """The fewest components that leave out hardly anything of a scan but noise."""
    powers = np.sum([components.powers for components in slices], 0)
    above_noise = powers - powers[-1]
    enough = (count for count in COIL_COUNTS if above_noise[count:].sum() <= _LOST_SIGNAL * powers.sum())
    return min(next(enough, COIL_COUNTS[-1]), len(powers))


def compression(components: Components | None, white: CoilMixing, count: int) -> CoilMixing:
    """Follow `white` with the strongest `count` components, if that leaves any out."""
    mixing = white
    if components is not None and count < len(components.powers):
        strongest = components.directions[:, :count]
        mixing = CoilMixing(strongest.conj().T @ white.to_virtual, white.to_physical @ strongest)
    return CoilMixing(*(matrix.astype(np.complex64) for matrix in mixing))
