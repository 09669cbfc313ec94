"""The two linear halves of the joint problem: the image for fixed coils, and the coils for fixed images.

Images and coils lie on the operator's canvas, and D(x, c) = |E(c x) - y|^2 is the data fit under weights W.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.linear_algebra import LinearMap, conjugate_gradient
from jointdiff_jax.physics.coil_basis import CoilBasis, roughness
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.model import Measurement, energy

ROUGHNESS = roughness(knee=1.7, power=2.3)
_IMAGE_ITERATIONS = 4
_COIL_ITERATIONS = 2

Data = Measurement[FoldOver]


def basis_for(data: Data) -> CoilBasis:
    return CoilBasis.over(data.fourier.shape, data.fourier.margins)


def misfit_of(data: Data, residual: jax.Array) -> jax.Array:
    """The mean square of a sample's residual."""
    return energy(data.fourier.crop(residual)).mean() / jnp.maximum(data.fourier.coverage(), 1e-9)


def combine(coils: jax.Array, coil_images: jax.Array) -> jax.Array:
    return (coils.conj() * coil_images).sum(-3)


def first_image(data: Data, sensitivities: jax.Array) -> jax.Array:
    """The zero-filled image, with empty margins."""
    return data.fourier.pad(data.fourier.crop(combine(sensitivities, data.zero_filled)))


def precision(
    image: jax.Array, *, share: ArrayLike = 0.05, floor: ArrayLike = 2e-5, power: ArrayLike = 0.36
) -> jax.Array:
    """The prior's relative precision mean(v) / v, where v = (detail^2 + share |x|^2 + floor)^power.

    A prior is sure of air and flat tissue and unsure of edges, so there the data may act.
    """
    detail = energy(image - blur(image, 1.5)) + share * energy(image)
    variance = jnp.exp(power * jnp.log(blur(detail, 0.8) + floor))  # XLA does not vectorise a power
    return variance.mean() / variance


def fit_image(
    data: Data, sensitivities: jax.Array, centre: jax.Array, guess: jax.Array, weight: jax.Array | float
) -> jax.Array:
    """The prox of the data fit: from `guess`, approach argmin_u D(centre + u, c) + weight |u|^2."""
    return guess + conjugate_gradient(
        lambda image: combine(sensitivities, data.fourier.normal(sensitivities * image)) + weight * image,
        combine(sensitivities, data.residual(sensitivities * (centre + guess))) - weight * guess,
        lambda residual: residual * (1 / (1 + weight)),
        _IMAGE_ITERATIONS,
    )


class CoilProblem(NamedTuple):
    """The data fit as a quadratic in the coils (coil, row, column). Those of several scans add up."""

    power: jax.Array  # (row, column): the squared image
    descent: jax.Array  # the negative gradient at the present coils
    curvature: LinearMap

    @classmethod
    def of(cls, data: Data, image: jax.Array, residual: jax.Array) -> "CoilProblem":
        def curvature(coils: jax.Array) -> jax.Array:
            return image.conj() * data.fourier.normal(image * coils)

        return cls(energy(image), image.conj() * residual, curvature)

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
    """A change of the coefficients a towards argmin_a D(x, B a) + sum penalty |a|^2."""
    return conjugate_gradient(
        lambda change: basis.project(problem.curvature(basis.expand(change))) + penalty * change,
        basis.project(problem.descent) - penalty * coefficients,
        preconditioner or basis.solver(*jax.lax.stop_gradient((problem.power, penalty))),
        _COIL_ITERATIONS,
    )
