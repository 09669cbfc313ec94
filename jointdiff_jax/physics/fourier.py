"""The Fourier operator that samplers receive, and its Cartesian form."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

_PLANE = (-2, -1)


def centred_fft(images: jax.Array) -> jax.Array:
    """The orthonormal FFT of (..., row, column), with both origins at index n // 2."""
    return jnp.fft.fftshift(jnp.fft.fft2(jnp.fft.ifftshift(images, _PLANE), norm="ortho"), _PLANE)


def centred_ifft(kspace: jax.Array) -> jax.Array:
    return jnp.fft.fftshift(jnp.fft.ifft2(jnp.fft.ifftshift(kspace, _PLANE), norm="ortho"), _PLANE)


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
