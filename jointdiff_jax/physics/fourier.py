"""The Fourier operator that samplers receive, and its Cartesian form."""

import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.physics.filters import separable

GRID_AXES, SHOT_AXES = ("row", "column"), ("shot", "sample")
_PLANE = (-2, -1)


def offsets_from_centre(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """How far each row (row, 1) and each column (column,) of centred k-space lies from its centre."""
    rows, columns = (np.arange(size) - size // 2 for size in shape[-2:])
    return rows[:, None], columns


def centred_fft(images: jax.Array) -> jax.Array:
    """The orthonormal FFT of (..., row, column), with both origins at index n // 2."""
    return jnp.fft.fftshift(jnp.fft.fft2(jnp.fft.ifftshift(images, _PLANE), norm="ortho"), _PLANE)


def centred_ifft(kspace: jax.Array) -> jax.Array:
    return jnp.fft.fftshift(jnp.fft.ifft2(jnp.fft.ifftshift(kspace, _PLANE), norm="ortho"), _PLANE)


def waves(frequencies: np.ndarray, size: int) -> np.ndarray:
    """(frequency, pixel): rows of the centred inverse DFT, unscaled."""
    return np.exp(2j * np.pi * np.outer(frequencies, np.arange(size) - size // 2) / size).astype(np.complex64)


def _central_waves(count: int, size: int) -> np.ndarray:
    return waves(np.arange(min(count, size)) - min(count, size) // 2, size) / np.float32(size**0.5)


def central_spectrum(images: jax.Array, block: tuple[int, ...]) -> jax.Array:
    """The middle `block` of `centred_fft(images)`, for less than a whole FFT costs."""
    rows, columns = map(_central_waves, block, images.shape[-2:])
    return separable(rows.conj(), images, columns.conj())


def from_central_spectrum(spectrum: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """The adjoint of `central_spectrum`: images of `shape`."""
    rows, columns = map(_central_waves, spectrum.shape[-2:], shape)
    return separable(rows.T, spectrum, columns.T)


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

    mask: jax.Array | np.ndarray  # (row, column): True or a weight up to 1 where a sample was measured

    @property
    def axes(self) -> tuple[str, str]:
        return GRID_AXES

    @property
    def weights(self) -> jax.Array:
        return jnp.asarray(self.mask, jnp.float32)

    def forward(self, images: jax.Array) -> jax.Array:
        return (self.weights > 0) * centred_fft(images)

    def adjoint(self, samples: jax.Array) -> jax.Array:
        return centred_ifft((self.weights > 0) * samples)

    def normal(self, images: jax.Array) -> jax.Array:
        # A circular convolution commutes with shifts, so only the mask is shifted.
        axes = [axis for axis in _PLANE if self.mask.shape[axis] > 1] or [-1]
        weights = jnp.fft.ifftshift(self.weights) / math.prod(images.shape[axis] for axis in axes)
        # The inverse as a conjugated FFT: on a GPU, its own scaling would be one more pass over the data.
        return jnp.fft.fftn((weights * jnp.fft.fftn(images, axes=axes)).conj(), axes=axes).conj()

    def coverage(self, power: int = 1) -> jax.Array:
        return (self.weights**power).mean()
