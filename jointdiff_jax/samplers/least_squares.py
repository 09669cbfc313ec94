"""The two linear halves of the joint problem: the image for fixed coils, and the coils for fixed images."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.physics.coil_basis import CoilBasis, roughness
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.foldover import Margins, extend, field_of_view, fold
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.model import Measurement, energy
from jointdiff_jax.samplers.conjugate_gradient import LinearMap, conjugate_gradient

WIDEST_MARGIN = 0.25
ROUGHNESS = roughness(knee=1.7, power=2.3)
_IMAGE_ITERATIONS = 4
_COIL_ITERATIONS = 2


class Model(NamedTuple):
    """The data fit, for coil images (coil, row, column) on a canvas with room for fold-over."""

    measurement: Measurement
    margins: Margins
    basis: CoilBasis

    @classmethod
    def of(cls, measurement: Measurement, shares: tuple[float, float]) -> "Model":
        """`shares` are the margins as parts of the field of view. Only Cartesian data fold."""
        shape = measurement.zero_filled.shape[-2:]
        folds = isinstance(measurement.fourier, CartesianFourier)
        rows, columns = (
            4 * round(min(share, WIDEST_MARGIN) * size / 4) if folds else 0
            for share, size in zip(shares, shape, strict=True)
        )
        return cls(measurement, (rows, columns), CoilBasis.over(shape, (rows, columns)))

    def normal(self, canvas: jax.Array) -> jax.Array:
        return extend(self.measurement.fourier.normal(fold(canvas, self.margins)), self.margins)

    def residual(self, canvas: jax.Array) -> jax.Array:
        return extend(self.measurement.residual(fold(canvas, self.margins)), self.margins)

    def misfit(self, residual: jax.Array) -> jax.Array:
        """The mean square of a sample's residual."""
        coverage = jnp.maximum(self.measurement.fourier.coverage(), 1e-9)
        return energy(field_of_view(residual, self.margins)).mean() / coverage

    def combined(self, sensitivities: jax.Array) -> jax.Array:
        """The zero-filled image, with empty margins."""
        return combine(sensitivities, extend(self.measurement.zero_filled, self.margins, "constant"))


def combine(coils: jax.Array, coil_images: jax.Array) -> jax.Array:
    return (coils.conj() * coil_images).sum(0)


def firmness(
    image: jax.Array, *, share: ArrayLike = 0.05, floor: ArrayLike = 2e-5, power: ArrayLike = 0.36
) -> jax.Array:
    """Near 1. A prior is sure of air and flat tissue and unsure of edges, so there the data may act."""
    detail = energy(image - blur(image, 1.5)) + share * energy(image)
    doubt = jnp.exp(power * jnp.log(blur(detail, 0.8) + floor))  # XLA does not vectorise a power
    return doubt.mean() / doubt


def fit_image(
    model: Model, sensitivities: jax.Array, anchor: jax.Array, guess: jax.Array, weight: jax.Array | float
) -> jax.Array:
    """From `guess`, approach the u that minimises the data fit of anchor + u, plus weight |u|^2."""
    return guess + conjugate_gradient(
        lambda image: combine(sensitivities, model.normal(sensitivities * image)) + weight * image,
        combine(sensitivities, model.residual(sensitivities * (anchor + guess))) - weight * guess,
        lambda residual: residual * (1 / (1 + weight)),
        _IMAGE_ITERATIONS,
    )


class CoilProblem(NamedTuple):
    """The data fit as a quadratic in the coils (coil, row, column). Those of several scans add up."""

    power: jax.Array  # (row, column): the squared image
    descent: jax.Array  # the negative gradient at the present coils
    curvature: LinearMap

    @classmethod
    def of(cls, model: Model, image: jax.Array, residual: jax.Array) -> "CoilProblem":
        return cls(
            energy(image), image.conj() * residual, lambda coils: image.conj() * model.normal(image * coils)
        )

    def plus(self, other: "CoilProblem", weight: jax.Array) -> "CoilProblem":
        return CoilProblem(
            self.power + weight * other.power,
            self.descent + weight * other.descent,
            lambda coils: self.curvature(coils) + weight * other.curvature(coils),
        )


def fit_coils(
    basis: CoilBasis,
    problem: CoilProblem,
    coefficients: jax.Array,
    penalty: jax.Array,
    preconditioner: LinearMap | None = None,
) -> jax.Array:
    """A change of the coefficients towards the minimum of the data fit + sum penalty |coefficient|^2."""
    return conjugate_gradient(
        lambda change: basis.project(problem.curvature(basis.expand(change))) + penalty * change,
        basis.project(problem.descent) - penalty * coefficients,
        preconditioner or basis.solver(*jax.lax.stop_gradient((problem.power, penalty))),
        _COIL_ITERATIONS,
    )
