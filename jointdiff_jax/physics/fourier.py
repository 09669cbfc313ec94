"""The centred FFT, and the operator of a Cartesian scan."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.filters import separable
from jointdiff_jax.physics.operator import Operator

PLANE = (-2, -1)


def offsets_from_centre(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """How far each row (row, 1) and each column (column,) of centred k-space lies from its centre."""
    rows, columns = (np.arange(size) - size // 2 for size in shape[-2:])
    return rows[:, None], columns


def centred_fft(images: Array, axes: tuple[int, ...] = PLANE) -> Any:
    """The orthonormal FFT, with both origins at index n // 2. NumPy's arrays stay NumPy's."""
    fft = images.__array_namespace__().fft
    return fft.fftshift(fft.fftn(fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes)


def centred_ifft(kspace: Array, axes: tuple[int, ...] = PLANE) -> Any:
    fft = kspace.__array_namespace__().fft
    return fft.fftshift(fft.ifftn(fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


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


def transfer_function(operator: Operator, shape: tuple[int, int], block: tuple[int, int]) -> jax.Array:
    """The middle `block` of the mask that acts as the operator does in the middle of the image."""
    point = jnp.zeros(shape, jnp.complex64).at[shape[0] // 2, shape[1] // 2].set(1)
    return central_spectrum(operator.normal(point), block).real * math.sqrt(point.size)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CartesianFourier(Operator):
    """The centred FFT at the points of a mask.

    A mask of whole lines may have shape (1, column) or (row, 1); `normal` then transforms one axis only.
    """

    mask: jax.Array | np.ndarray  # (row, column): True or a weight up to 1 where a sample was measured

    @property
    def is_cartesian(self) -> bool:
        return True

    @property
    def weights(self) -> jax.Array:
        return jnp.asarray(self.mask, jnp.float32)

    def forward(self, images: jax.Array) -> jax.Array:
        return (self.weights > 0) * centred_fft(images)

    def adjoint(self, samples: jax.Array) -> jax.Array:
        return centred_ifft((self.weights > 0) * samples)

    def normal(self, images: jax.Array) -> jax.Array:
        # A circular convolution commutes with shifts, so only the mask is shifted.
        axes = [axis for axis in PLANE if self.mask.shape[axis] > 1] or [-1]
        weights = jnp.fft.ifftshift(self.weights) / math.prod(images.shape[axis] for axis in axes)
        # The inverse as a conjugated FFT: on a GPU, its own scaling would be one more pass over the data.
        return jnp.fft.fftn((weights * jnp.fft.fftn(images, axes=axes)).conj(), axes=axes).conj()

    def with_mask(self, mask: Array) -> "CartesianFourier":
        return CartesianFourier(mask)

    def spectrum(self, factors: Array) -> Any:
        """The kernel of E* W factors E, in the FFT's order. The factors are (..., row or 1, column or 1)."""
        return (values := self.mask * factors).__array_namespace__().fft.ifftshift(values, PLANE)

    def coverage(self, power: int = 1) -> jax.Array:
        return (self.weights**power).mean()
