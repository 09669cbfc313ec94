"""Scans whose samples are y = sum over i of factor_i F z_i.

For slices that were excited at once, the factors are their phases, and for a basis they are its columns.
Under off-resonance, each z_i is the one image at another time, and the factors interpolate between those.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.operator import Operator

_SPARE_SEGMENTS, _RIDGE = 3, 1e-4


def _convolved(images: jax.Array, kernels: Array, mix: Callable[[jax.Array], jax.Array]) -> jax.Array:
    """Mix the images' spectra, on the grid of `kernels`. An axis on which that has length 1 is left alone."""
    axes = [axis for axis in (-1, -2) if kernels.shape[axis] > 1]
    sizes = images.shape
    for axis in axes:
        images = jnp.fft.fft(images, kernels.shape[axis], axis)
    images = mix(images)
    for axis in reversed(axes):
        images = jax.lax.slice_in_dim(jnp.fft.ifft(images, axis=axis), 0, sizes[axis], axis=axis)
    return images


class Overlap(NamedTuple):
    """The normal operator of several images (image, coil, row, column) that share their samples."""

    kernels: Array  # (image, image, ...): the operator's `spectrum` of conj(factor_i) factor_j

    def normal(self, images: jax.Array) -> jax.Array:
        return _convolved(images, self.kernels, lambda spectra: (self.kernels[:, :, None] * spectra).sum(1))

    def of_others(self, images: jax.Array) -> jax.Array:
        """What each image's data hold of the other images."""
        return Overlap(self.kernels * (1 - jnp.eye(len(images))[..., None, None])).normal(images)


def coefficients(inverse: Array, magnitudes: Array, phases: Array, floors: Any) -> Any:
    """(coefficient, row, column), from the frames without their noise floors and a basis's pseudo-inverse."""
    xp = magnitudes.__array_namespace__()
    shares = xp.maximum(1 - (floors[:, None, None] / (magnitudes + 1e-30)) ** 2, 1e-12)
    frames = magnitudes * xp.sqrt(shares) * xp.exp(1j * phases)
    return xp.stack([(row[:, None, None] * frames).sum(0) for row in inverse])


def segments_for(spread: float, duration: float) -> int:
    """For frequencies that lie up to `spread` hertz apart, over that many seconds."""
    return int(np.ceil(2 * spread * duration)) + _SPARE_SEGMENTS


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OffResonant(Operator):
    """A sample at the time t sees z exp(-2 pi i field t). Make one with `of`.

    The normal operator needs only the differences of the field, and so one convolution for each segment
    (Fessler et al. 2005).
    """

    inner: Any  # an operator with a `spectrum`
    phases: Array  # (segment, row, column): what the field has done at each segment's time
    interpolators: Array  # (segment, ...) for the samples; real
    carrier: Array  # of each sample: the phase of the field's middle, which the segments leave out
    kernels: Array

    @classmethod
    def of(cls, inner: Any, field: np.ndarray, times: np.ndarray, segments: int) -> "OffResonant":
        """In hertz and seconds. The interpolators are the best for a flat band of frequencies."""
        middle, spread = (field.max() + field.min()) / 2, np.ptp(field)
        nodes = np.linspace(times.min(), times.max(), segments)
        among, towards = (np.sinc(2 * spread * (nodes[:, None] - at.ravel())) for at in (nodes, times))
        weights = np.linalg.solve(among + _RIDGE * np.eye(segments), towards).reshape(-1, *times.shape)
        phases, carrier = (
            np.exp(-2j * np.pi * turns).astype(np.complex64)
            for turns in (nodes[:, None, None] * (field - middle), middle * times)
        )
        weights = weights.astype(np.float32)
        return cls(inner, phases, weights, carrier, np.asarray(inner.spectrum(weights)).real)

    def with_mask(self, mask: Array) -> "OffResonant":
        inner = self.inner.with_mask(mask)
        return dataclasses.replace(self, inner=inner, kernels=inner.spectrum(self.interpolators))

    @property
    def is_cartesian(self) -> bool:
        return self.inner.is_cartesian

    @property
    def weights(self) -> Array:
        return self.inner.weights

    @property
    def shape(self) -> tuple[int, int]:
        return self.phases.shape[-2], self.phases.shape[-1]

    def coverage(self, power: int = 1) -> jax.Array:
        return self.inner.coverage(power)

    def _summed(self, term: Callable[..., jax.Array], factors: Array) -> jax.Array:
        """Over the segments, one at a time, so that memory does not grow with them."""
        zero = jnp.zeros_like(term(self.phases[0], factors[0]))
        return jax.lax.scan(lambda total, pair: (total + term(*pair), None), zero, (self.phases, factors))[0]

    def forward(self, images: jax.Array) -> jax.Array:
        samples = self._summed(lambda p, b: b * self.inner.forward(p * images), self.interpolators)
        return samples * self.carrier

    def adjoint(self, samples: jax.Array) -> jax.Array:
        samples *= self.carrier.conj()
        return self._summed(lambda p, b: p.conj() * self.inner.adjoint(b * samples), self.interpolators)

    def normal(self, images: jax.Array) -> jax.Array:
        return self._summed(lambda p, k: p.conj() * _convolved(p * images, k, lambda s: k * s), self.kernels)
