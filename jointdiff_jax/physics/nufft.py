"""The non-uniform Fourier operator: gridding at the edges, a Toeplitz convolution inside the loop."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.physics.gridding import to_images, to_samples
from jointdiff_jax.physics.operator import Operator

_DENSITY_ITERATIONS = 8


@functools.partial(jax.jit, static_argnums=1)
def _weights_and_kernel(trajectory: jax.Array, shape: tuple[int, int]) -> tuple[jax.Array, jax.Array]:
    """Density weights (shot, sample) and the spectrum (2 row, 2 column) of their point spread function.

    Pipe and Menon's iteration, with the squared Dirichlet kernel of the field of view as the measure of
    overlap: a sample that overlaps no other, such as any on the grid, gets weight one.
    """
    doubled, pixels = (2 * shape[0], 2 * shape[1]), math.prod(shape)
    along_rows, along_columns = (1 - jnp.abs(jnp.arange(-n, n, dtype=jnp.float32)) / n for n in shape)
    triangle = jnp.outer(along_rows, along_columns)

    def refine(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        weights = carry[0]
        spread = to_images(trajectory, weights, doubled) / pixels
        overlap = to_samples(trajectory, spread * triangle).real
        return weights / jnp.maximum(overlap, weights), weights, spread

    ones = jnp.ones(trajectory.shape[:-1], jnp.float32)
    start = (ones, ones, jnp.zeros(doubled, jnp.complex64))
    _, weights, spread = jax.lax.fori_loop(0, _DENSITY_ITERATIONS + 1, refine, start)
    return weights, jnp.fft.fft2(jnp.fft.ifftshift(spread)).real


@functools.partial(jax.jit, static_argnums=2)
def _spectrum(trajectory: jax.Array, weights: jax.Array, doubled: tuple[int, int]) -> jax.Array:
    spread = to_images(trajectory, weights, doubled) * (4 / math.prod(doubled))
    return jnp.fft.fft2(jnp.fft.ifftshift(spread, (-2, -1)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NonUniformFourier(Operator):
    """The Fourier transform at any points, scaled like the orthonormal FFT. Make one with `along`."""

    trajectory: jax.Array  # (shot, sample, 2): along rows, along columns; cycles per pixel
    weights: jax.Array  # (shot, sample)
    kernel: jax.Array  # (2 row, 2 column)

    @classmethod
    def along(cls, trajectory: ArrayLike, shape: tuple[int, int]) -> "NonUniformFourier":
        points = jnp.asarray(trajectory, jnp.float32)
        return cls(points, *_weights_and_kernel(points, tuple(shape)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.kernel.shape[-2] // 2, self.kernel.shape[-1] // 2

    def forward(self, images: jax.Array) -> jax.Array:
        return to_samples(self.trajectory, images) / math.sqrt(math.prod(self.shape))

    def adjoint(self, samples: jax.Array) -> jax.Array:
        return to_images(self.trajectory, samples, self.shape) / math.sqrt(math.prod(self.shape))

    def spectrum(self, factors: ArrayLike) -> jax.Array:
        """The kernel of E* W factors E, for factors (..., shot or 1, sample or 1)."""
        return _spectrum(self.trajectory, self.weights * np.asarray(factors), self.kernel.shape)

    def normal(self, images: jax.Array) -> jax.Array:
        rows, columns = self.shape
        # One axis at a time, so that rows of padding are never transformed.
        spectrum = jnp.fft.fft(jnp.fft.fft(images, 2 * columns).mT, 2 * rows)
        return jnp.fft.ifft(jnp.fft.ifft(self.kernel.mT * spectrum)[..., :rows].mT)[..., :columns]
