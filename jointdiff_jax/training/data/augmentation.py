"""The device's part of a training example.

A scan differs from an archived magnitude image: it is sharp up to the edge of k-space, shaded by its coils,
and has a phase. Augmentation adds all three, so that no raw data are needed to train.
"""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.physics.filters import separable
from jointdiff_jax.training.data.patches import MARGIN, Augmentation, Cut, Field
from jointdiff_jax.training.objective import Batch


class _Square:
    """Operations on the first (size, size) of a padded array, so that one program serves every zoom."""

    def __init__(self, size: ArrayLike, frame: int) -> None:
        self.size, self._places = jnp.asarray(size), jnp.arange(frame)
        self._inside = self._places < size
        self.inside = self._inside[:, None] & self._inside

    def _bumps(self, count: ArrayLike, most: int) -> jax.Array:
        """Gaussians (pixel, most), of which `count` are spread over the square; each row has unit norm."""
        distance = self._places[:, None] * ((count - 1) / (self.size - 1)) - jnp.arange(most)
        bumps = jnp.exp(-jnp.minimum(distance**2, 30)) * (jnp.arange(most) < count)
        # The floors are generous: XLA may merge two divisions, and tiny divisors then underflow to 0 / 0.
        return (
            self._inside[:, None] * bumps / jnp.maximum(jnp.linalg.norm(bumps, axis=1, keepdims=True), 1e-6)
        )

    def field(self, field: Field) -> jax.Array:
        bumps = self._bumps(field.side, len(field.heights))
        return separable(bumps, jnp.asarray(field.heights), bumps)

    def blur(self, image: jax.Array, count: ArrayLike, most: int) -> jax.Array:
        bumps = self._bumps(count, most)
        gather, spread = (bumps / jnp.maximum(bumps.sum(axis, keepdims=True), 1e-6) for axis in (0, 1))
        return separable(spread, separable(gather.T, image, gather.T), spread)

    def percentile(self, image: jax.Array, share: float) -> jax.Array:
        return jnp.nanpercentile(jnp.where(self.inside, image, jnp.nan)[::4, ::4], share)

    def resampled(self, image: jax.Array, side: int, ramp: ArrayLike) -> jax.Array:
        """Keep the central (side, side) of k-space, tilted by `ramp` as by decay along an echo train."""
        frequencies = (jnp.arange(side) + side // 2) % side - side // 2
        forward = (
            jnp.exp(-2j * jnp.pi * (jnp.outer(frequencies, self._places) % self.size) / self.size) / self.size
        )
        kspace = jnp.einsum("ar,rc,bc->ab", forward, image, forward, precision="highest")
        return jnp.fft.ifft2(kspace * jnp.exp(ramp * frequencies / side), norm="forward")


def _tissue_phase(square: _Square, magnitude: jax.Array, side: int, augmentation: Augmentation) -> jax.Array:
    """The phase that smooth coils leave in the image: drift, chemical shift, flow and susceptibility."""
    blur = functools.partial(square.blur, count=side // 5 + 2, most=side // 5 + 2)
    mean = blur(magnitude)
    # Layered tissue such as the scalp has a far rougher phase than the inside of an organ.
    layered = jnp.minimum(blur(jnp.abs(magnitude - mean)) / (mean + 0.02) / 0.35, 1) ** 2
    by_tissue = jnp.sin(
        magnitude / (magnitude.max() + 1e-6) * augmentation.by_tissue[0] + augmentation.by_tissue[1]
    )
    phase = (
        augmentation.offset
        + square.field(augmentation.drift)
        + (layered + 0.1) * by_tissue * square.field(augmentation.tissue)
    )
    return phase + (layered + 0.05) * square.field(augmentation.rough)


def _gradient_echo(square: _Square, magnitude: jax.Array, augmentation: Augmentation) -> jax.Array:
    """A factor with the phase that no spin echo refocuses, less its mean turn, which coils absorb."""
    frame, (border, width, real, imaginary), (darkness, angle, strength) = (
        len(magnitude),
        augmentation.fat,
        augmentation.air,
    )
    # Bright tissue turns against the rest as fat does against water, and the two cancel where they meet.
    brightness = square.blur(magnitude, square.size // 2, frame // 2) / (
        square.percentile(magnitude, 95) + 1e-3
    )
    fat = (1 + jnp.tanh((brightness - border - square.field(augmentation.fat_border)) / width)) / 2
    # Whatever is dark is taken for air or bone, and has a dipole field.
    air = square.inside * jnp.exp(-((square.blur(magnitude, square.size // 6, frame // 6) / darkness) ** 2))
    dipole = jnp.cos(2 * (jnp.arctan2(jnp.fft.fftfreq(frame)[:, None], jnp.fft.rfftfreq(frame)) + angle))
    phase = square.field(augmentation.echo_drift) + strength * jnp.fft.irfft2(
        jnp.fft.rfft2(air) * dipole, air.shape
    )
    factor = (1 + fat * (real + 1j * imaginary - 1)) * jnp.exp(1j * phase)
    return factor * jnp.exp(-1j * jnp.angle(jnp.sum(magnitude**2 * factor)))


def scan_like(
    pixels: ArrayLike, augmentation: Augmentation, *, side: int, gradient_echoes: bool
) -> jax.Array:
    """A cut of a magnitude image as a complex scan (side, side) might show it."""
    magnitude = jnp.asarray(pixels, jnp.float32)
    square, (floor, gamma, gain) = _Square(augmentation.size, len(magnitude)), augmentation.tone
    # Air in a magnitude image sits on the noise floor; in a complex one it does not.
    magnitude = (
        jnp.maximum(magnitude - floor, 0) ** gamma * gain * jnp.exp(square.field(augmentation.shading))
    )
    signal = magnitude * jnp.exp(1j * _tissue_phase(square, magnitude, side, augmentation))
    if gradient_echoes:
        signal *= _gradient_echo(square, magnitude, augmentation)
    patch = square.resampled(signal, side, augmentation.ramp)
    return jnp.where(augmentation.is_complex, patch, jnp.abs(patch))


def augmented(cuts: Cut, *, patch: int, channels: int, gradient_echoes: bool) -> Batch:
    """A batch from a stack of cuts."""

    def one(cut: Cut) -> jax.Array:
        if cut.augmentation is None:
            return jnp.asarray(cut.pixels, jnp.complex64)
        image = scan_like(
            cut.pixels, cut.augmentation, side=patch + 2 * MARGIN, gradient_echoes=gradient_echoes
        )
        image = jnp.stack([jnp.rot90(image[MARGIN:-MARGIN, MARGIN:-MARGIN], n) for n in range(4)])[
            cut.turns[0]
        ]
        return jnp.where(cut.turns[1], image.T, image)

    images = jax.vmap(one)(cuts)
    return Batch(jnp.stack([images.real, images.imag][:channels], axis=-1), cuts.is_complex)
