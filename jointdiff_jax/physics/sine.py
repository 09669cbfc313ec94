"""The discrete sine transform from one FFT of the same length, and the coil prox that it diagonalises."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike


def _twiddle(size: int) -> np.ndarray:
    return np.exp(-0.5j * np.pi * np.arange(size) / size).astype(np.complex64)


def _sine_spectrum(x: jax.Array) -> jax.Array:
    """The DST-II along the last axis, from the highest frequency to the lowest.

    That is the cosine transform of x with its odd samples negated, and Makhoul's reordering (even samples,
    then odd ones backwards) turns a cosine transform into an FFT. Two terms keep it linear in complex x.
    """
    spectrum = jnp.fft.fft(jnp.concatenate([x[..., ::2], -x[..., 1::2][..., ::-1]], axis=-1))
    mirrored = jnp.roll(spectrum[..., ::-1], 1, axis=-1)
    twiddle = _twiddle(x.shape[-1])
    return twiddle * spectrum + twiddle.conj() * mirrored


def _from_sine_spectrum(y: jax.Array) -> jax.Array:
    size = y.shape[-1]
    mirrored = jnp.concatenate([jnp.zeros_like(y[..., :1]), y[..., :0:-1]], axis=-1)
    reordered = jnp.fft.ifft(_twiddle(size).conj() / 2 * (y - 1j * mirrored))
    half = (size + 1) // 2
    pairs = jnp.stack([reordered[..., :half], -reordered[..., ::-1][..., :half]], axis=-1)
    return pairs.reshape(*y.shape[:-1], 2 * half)[..., :size]


def _laplacian_eigenvalues(size: int) -> np.ndarray:
    return (2 - 2 * np.cos(np.pi * np.arange(size, 0, -1) / size)).astype(np.float32)


def smooth_coils(coils: jax.Array, mu: ArrayLike) -> jax.Array:
    """The prox of `mu |grad c|^2 / 2` for coils (..., row, column) that vanish on the edge."""
    rows, columns = coils.shape[-2:]
    spectrum = _sine_spectrum(_sine_spectrum(coils).mT)
    eigenvalues = jnp.add(_laplacian_eigenvalues(columns)[:, None], _laplacian_eigenvalues(rows))
    return _from_sine_spectrum(_from_sine_spectrum(spectrum * (1 / (1 + mu * eigenvalues))).mT)
