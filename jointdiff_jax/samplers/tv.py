"""The paper's baseline: joint inversion by iPALM (Pock and Sabach 2016) with a smoothed total variation.

It alternates inertial steps on image x and coils c for the energy

    D(x, c) + weight sum sqrt(|grad x|^2 + epsilon^2) + a multiple of |grad c|^2.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.physics.model import Measurement, coil_gradient, energy, phasor, root, unit_rss
from jointdiff_jax.physics.sine import smooth_coils
from jointdiff_jax.prior.schedule import geometric
from jointdiff_jax.samplers.sampler import Estimate, Sampler, progress, run

_IMAGE_INERTIA, _COIL_INERTIA = 0.9, 0.5
_START_SMOOTHING = 10.0
_GRADIENT_NORM_SQUARED = 8  # of forward differences in two dimensions
_LEAST_COIL_CURVATURE = 0.5  # that of bright tissue: longer steps would fit the coils to noise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class TvSettings:
    steps: int = 50
    weight_start: float = 0.03  # a large weight removes aliasing in few steps
    weight_end: float = 0.001
    rounding: float = 8.0  # Charbonnier's epsilon over the weight, so that the step size is constant
    mu: float = 1.0  # of the coil prox
    real_image: bool = False  # as in the paper; the smooth coils must then hold all phase


class TvState(NamedTuple):
    image: jax.Array  # (row, column), complex
    coils: jax.Array  # (coil, row, column), of unit root sum of squares
    previous_image: jax.Array
    previous_coils: jax.Array


def charbonnier(image: jax.Array, epsilon: ArrayLike) -> jax.Array:
    """The smoothed total variation of (row, column), from forward differences."""
    down = jnp.diff(image, axis=0, append=image[-1:])
    across = jnp.diff(image, axis=1, append=image[:, -1:])
    return jnp.sqrt(energy(down) + energy(across) + epsilon**2).sum()


def _constrained(image: jax.Array, settings: TvSettings) -> jax.Array:
    return jax.lax.complex(image.real, jnp.where(settings.real_image, 0, image.imag))


def _ahead(now: jax.Array, previous: jax.Array, index: jax.Array, most: float) -> jax.Array:
    return now + jnp.minimum(index / (index + 3), most) * (now - previous)


def _image_step(
    image: jax.Array, coils: jax.Array, measurement: Measurement, weight: jax.Array, settings: TvSettings
) -> jax.Array:
    """x - (dD/dx + weight dTV/dx) / L, where L bounds the curvature of both terms."""
    data_gradient = -(coils.conj() * measurement.residual(image * coils)).sum(0)
    tv_gradient = jax.grad(charbonnier)(image, settings.rounding * weight).conj()
    lipschitz = 1 + _GRADIENT_NORM_SQUARED / settings.rounding
    return _constrained(image - (data_gradient + weight * tv_gradient) / lipschitz, settings)


def _coil_step(image: jax.Array, coils: jax.Array, measurement: Measurement, mu: ArrayLike) -> jax.Array:
    """prox_mu(c - size dD/dc), with each pixel's size the inverse of its curvature."""
    # The gradient is for a real image, so the coils borrow the image's phase.
    magnitude, phase = root(energy(image)), phasor(image)
    gradient = coil_gradient(measurement, magnitude, coils * phase) * phase.conj()
    size = energy(coils).sum(0) / jnp.maximum(magnitude**2, _LEAST_COIL_CURVATURE)
    # D does not depend on the coils' norm, which the prox alone would shrink towards zero.
    return unit_rss(smooth_coils(coils - size * gradient, mu))


def _start(key: jax.Array, measurement: Measurement, settings: TvSettings) -> TvState:
    coils = unit_rss(smooth_coils(measurement.zero_filled, _START_SMOOTHING))
    image = _constrained((coils.conj() * measurement.zero_filled).sum(0), settings)
    return TvState(image, coils, image, coils)


def _step(
    key: jax.Array,
    state: TvState,
    index: jax.Array,
    measurement: Measurement,
    denoiser: None,
    settings: TvSettings,
) -> TvState:
    weight = geometric(settings.weight_start, settings.weight_end, progress(index, settings.steps))
    image = _ahead(state.image, state.previous_image, index, _IMAGE_INERTIA)
    image = _image_step(image, state.coils, measurement, weight, settings)
    coils = _ahead(state.coils, state.previous_coils, index, _COIL_INERTIA)
    return TvState(image, _coil_step(image, coils, measurement, settings.mu), state.image, state.coils)


def _estimate(state: TvState, measurement: Measurement, settings: TvSettings) -> Estimate:
    return Estimate(jnp.abs(state.image), state.coils, state.image * state.coils)


TV = Sampler(_start, _step, _estimate)


def sample_tv(measurement: Measurement, *, settings: TvSettings | None = None) -> Estimate:
    """The whole inversion for one slice as a pure function, ready for `jax.jit` and `jax.vmap`."""
    return run(TV, jax.random.key(0), measurement, None, settings or TvSettings())
