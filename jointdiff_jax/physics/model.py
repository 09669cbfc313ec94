"""The non-linear forward model A(x, c) = F(x c / |c|) and the gradients of its data fit.

x is an image (row, column), c are coils (coil, row, column), and |c| is their root sum of squares.
"""

import dataclasses
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.operator import Operator

AnyOperator = TypeVar("AnyOperator", bound=Operator)

_TINY = 1e-20
_BRIGHT_LEVEL = 0.7  # where the 99th percentile of the zero-filled image is put
_HIGHEST_PEAK = 4.0


def energy(values: jax.Array) -> jax.Array:
    """The squared modulus, without the square root of `abs`."""
    return values.real**2 + values.imag**2


def root(squares: jax.Array) -> jax.Array:
    """A square root whose slope at zero is zero, so that an empty slice does not spoil a batch's gradient."""
    return jnp.where(squares <= 0, 0, jnp.sqrt(jnp.where(squares <= 0, 1, squares)))


def phasor(values: jax.Array) -> jax.Array:
    """exp(i angle(values)), for values near the prior's scale; its gradient is finite at zero."""
    values = jnp.where(energy(values) < _TINY, 1, values)
    return values * jax.lax.rsqrt(energy(values))


def quantile(values: jax.Array, share: float, where: Array | bool = True) -> jax.Array:
    """That of NumPy over the values at which `where` is true, or zero if there are none."""
    count = jnp.broadcast_to(where, values.shape).sum()
    ordered = jax.lax.sort(jnp.where(where, values, jnp.inf).ravel(), is_stable=False)
    distances = jnp.abs(
        jnp.arange(values.size, dtype=values.dtype) - share * (count - 1).astype(values.dtype)
    )
    return (jnp.where((distances < 1) & (count > 0), ordered, 0) * (1 - distances)).sum()


def rss(coil_images: jax.Array) -> jax.Array:
    """The root sum of squares of (..., coil, row, column)."""
    return root(energy(coil_images).sum(-3))


def unit_rss(coils: jax.Array) -> jax.Array:
    return coils * jax.lax.rsqrt(energy(coils).sum(-3, keepdims=True) + _TINY)


class Measurement(NamedTuple, Generic[AnyOperator]):
    """All that a sampler knows of one slice, at the scale of the prior's images."""

    fourier: AnyOperator
    zero_filled: jax.Array  # F* W y / scale: (coil, row, column)
    scale: jax.Array  # multiply by this to return to the units of y

    def residual(self, coil_images: jax.Array) -> jax.Array:
        """F* W (y - F z): what coil images z (coil, row, column) leave unexplained."""
        return self.zero_filled - self.fourier.normal(coil_images)


def measure(fourier: AnyOperator, kspace: Array) -> Measurement[AnyOperator]:
    """Prepare one slice's samples (coil, ...) of any scale for a sampler."""
    largest = jax.lax.stop_gradient(jnp.maximum(jnp.abs(kspace.real), jnp.abs(kspace.imag)).max())
    largest = jnp.where(largest > 0, largest, 1)
    parts = jax.lax.complex(kspace.real / largest, kspace.imag / largest)  # complex division would square it
    zero_filled = fourier.adjoint(fourier.weights * parts)
    image = rss(zero_filled)
    # A percentile, since one bright vessel would push all other tissue below the prior's range.
    level = jnp.maximum(quantile(image[::2, ::2], 0.99) / _BRIGHT_LEVEL, image.max() / _HIGHEST_PEAK)
    level = jnp.where(level > 0, level, 1)
    return Measurement(fourier, zero_filled / level, largest * level)


def on_canvas(measurement: Measurement, canvas: FoldOver) -> Measurement[FoldOver]:
    """A measurement of the field of view, for coil images with the margins of `canvas`."""
    fourier, zero_filled, scale = measurement
    return Measurement(dataclasses.replace(canvas, inner=fourier), canvas.unfold(zero_filled), scale)


def forward(fourier: Operator, image: jax.Array, coils: jax.Array) -> jax.Array:
    return fourier.forward(image * unit_rss(coils))


def image_gradient(measurement: Measurement, image: jax.Array, coils: jax.Array) -> jax.Array:
    """The gradient of `D = sum W |A(x, c) - y|^2 / 2` in the image x, which may be real or complex."""
    unit = unit_rss(coils)
    parts = unit.conj() * measurement.residual(image * unit)
    return -(parts if jnp.iscomplexobj(image) else parts.real).sum(0)


def coil_gradient(measurement: Measurement, image: jax.Array, coils: jax.Array) -> jax.Array:
    """The gradient of D in the coils, as d/d(real part) + i d/d(imaginary part)."""
    unit = unit_rss(coils)
    kappa = -measurement.residual(image * unit)
    radial = (unit.conj() * kappa).real.sum(0)
    return (kappa - unit * radial) * (image * jax.lax.rsqrt(energy(coils).sum(0) + _TINY))
