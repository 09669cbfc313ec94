"""The paper's baseline: joint inversion by iPALM (Pock and Sabach 2016) with a smoothed total variation.

It alternates inertial steps on image x and coils c for the energy

    D(x, c) + weight sum sqrt(|grad x|^2 + epsilon^2) + a multiple of |grad c|^2.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.physics.model import Measurement, coil_gradient, energy, phasor, root, unit_rss
from jointdiff_jax.physics.sine import smooth_coils
from jointdiff_jax.prior.schedule import geometric
from jointdiff_jax.samplers.least_squares import combine
from jointdiff_jax.samplers.method import Estimate, Known, Method, Situation, progress, sample

_IMAGE_INERTIA, _COIL_INERTIA = 0.9, 0.5
_START_SMOOTHING = 10.0
_GRADIENT_NORM_SQUARED = 8  # of forward differences in two dimensions
_LEAST_COIL_CURVATURE = 0.5  # that of bright tissue: longer steps would fit the coils to noise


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


def _ahead(now: jax.Array, previous: jax.Array, index: jax.Array, most: float) -> jax.Array:
    return now + jnp.minimum(index / (index + 3), most) * (now - previous)


def _coil_step(image: jax.Array, coils: jax.Array, measurement: Measurement, mu: ArrayLike) -> jax.Array:
    """prox_mu(c - size dD/dc), with each pixel's size the inverse of its curvature."""
    # The gradient is for a real image, so the coils borrow the image's phase.
    magnitude, phase = root(energy(image)), phasor(image)
    gradient = coil_gradient(measurement, magnitude, coils * phase) * phase.conj()
    size = energy(coils).sum(0) / jnp.maximum(magnitude**2, _LEAST_COIL_CURVATURE)
    # D does not depend on the coils' norm, which the prox alone would shrink towards zero.
    return unit_rss(smooth_coils(coils - size * gradient, mu))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class TvSettings(Method):
    """The paper's baseline, which needs no prior."""

    name: ClassVar[str] = "tv"
    uses_prior: ClassVar[bool] = False
    needs_second_opinion: ClassVar[bool] = False

    steps: int = 50
    weight_start: float = 0.03  # a large weight removes aliasing in few steps
    weight_end: float = 0.001
    rounding: float = 8.0  # Charbonnier's epsilon over the weight, so that the step size is constant
    mu: float = 1.0  # of the coil prox
    real_image: bool = False  # as in the paper; the smooth coils must then hold all phase

    def resolved(self, prior: None, situation: Situation) -> Self:
        return self.unless_chosen(situation, real_image=situation.faithful)

    def _constrained(self, image: jax.Array) -> jax.Array:
        return jax.lax.complex(image.real, jnp.where(self.real_image, 0, image.imag))

    def init(self, key: jax.Array, data: Measurement, known: Known) -> TvState:
        coils = unit_rss(smooth_coils(data.zero_filled, _START_SMOOTHING))
        image = self._constrained(combine(coils, data.zero_filled))
        return TvState(image, coils, image, coils)

    def step(
        self, key: jax.Array, state: TvState, index: jax.Array, data: Measurement, prior: None
    ) -> TvState:
        """x - (dD/dx + weight dTV/dx) / L, where L bounds the curvature of both terms; and then the coils."""
        weight = geometric(self.weight_start, self.weight_end, progress(index, self.steps))
        image = _ahead(state.image, state.previous_image, index, _IMAGE_INERTIA)
        gradient = weight * jax.grad(charbonnier)(image, self.rounding * weight).conj()
        gradient -= combine(state.coils, data.residual(image * state.coils))
        image = self._constrained(image - gradient / (1 + _GRADIENT_NORM_SQUARED / self.rounding))
        coils = _ahead(state.coils, state.previous_coils, index, _COIL_INERTIA)
        return TvState(image, _coil_step(image, coils, data, self.mu), state.image, state.coils)

    def estimate(self, state: TvState, data: Measurement) -> Estimate:
        return Estimate(jnp.abs(state.image), state.coils, state.image * state.coils)


def sample_tv(measurement: Measurement, *, settings: TvSettings | None = None) -> Estimate:
    """The whole inversion for one slice as a pure function, ready for `jax.jit` and `jax.vmap`."""
    return sample(settings or TvSettings(), jax.random.key(0), measurement, None)
