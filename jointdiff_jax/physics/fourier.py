"""The Fourier operator that samplers receive, and its Cartesian form."""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

_PLANE = (-2, -1)
_LOW = 20  # samples on each side of the centre


def centred_fft(images: jax.Array) -> jax.Array:
    """The orthonormal FFT of (..., row, column), with both origins at index n // 2."""
    return jnp.fft.fftshift(jnp.fft.fft2(jnp.fft.ifftshift(images, _PLANE), norm="ortho"), _PLANE)


def centred_ifft(kspace: jax.Array) -> jax.Array:
    return jnp.fft.fftshift(jnp.fft.ifft2(jnp.fft.ifftshift(kspace, _PLANE), norm="ortho"), _PLANE)


def waves(frequencies: np.ndarray, size: int) -> np.ndarray:
    """(frequency, pixel): rows of the centred inverse DFT, unscaled."""
    return np.exp(2j * np.pi * np.outer(frequencies, np.arange(size) - size // 2) / size).astype(np.complex64)


@functools.lru_cache(8)
def low_waves(size: int) -> np.ndarray:
    reach = min(_LOW, (size - 1) // 2)
    return waves(np.arange(-reach, reach + 1), size)


def central_spectrum(coil_images: np.ndarray) -> np.ndarray:
    """The middle of the centred k-space (coil, row, column), unscaled, for less than a whole FFT costs."""
    rows, columns = map(low_waves, coil_images.shape[1:])
    return rows.conj() @ coil_images @ columns.conj().T


class Fourier(Protocol):
    """A pytree F from images (..., row, column) to samples, with a weight W in [0, 1] for each sample."""

    @property
    def weights(self) -> jax.Array:
        """W, broadcastable against the samples."""

    def forward(self, images: jax.Array) -> jax.Array:
        """F z."""

    def adjoint(self, samples: jax.Array) -> jax.Array:
        """F* y."""

    def normal(self, images: jax.Array) -> jax.Array:
        """F* W F z, the only transform inside a sampler's loop."""

    def coverage(self, power: int = 1) -> jax.Array:
        """The sum of W^power per pixel: the share of k-space that was measured, or with 2, of the noise."""


class CartesianFourier(NamedTuple):
    """The centred FFT at the points of a mask.

    A mask of whole lines may have shape (1, column) or (row, 1); `normal` then transforms one axis only.
    """

    mask: jax.Array | np.ndarray  # (row, column)

    @property
    def weights(self) -> jax.Array:
        return jnp.asarray(self.mask, jnp.float32)

    def forward(self, images: jax.Array) -> jax.Array:
        return self.weights * centred_fft(images)

    def adjoint(self, samples: jax.Array) -> jax.Array:
        return centred_ifft(self.weights * samples)

    def normal(self, images: jax.Array) -> jax.Array:
        # A circular convolution commutes with shifts, so only the mask is shifted.
        axes = [axis for axis in _PLANE if self.mask.shape[axis] > 1] or [-1]
        return jnp.fft.ifftn(jnp.fft.ifftshift(self.weights) * jnp.fft.fftn(images, axes=axes), axes=axes)

    def coverage(self, power: int = 1) -> jax.Array:
        return self.weights.mean()
