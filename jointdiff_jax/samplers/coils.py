"""The coils of `fast`: where they start, and their half of a step."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.physics.fourier import central_spectrum, from_central_spectrum, offsets_from_centre
from jointdiff_jax.physics.model import Measurement, energy, rss, unit_rss
from jointdiff_jax.prior.schedule import geometric
from jointdiff_jax.samplers import least_squares as linear
from jointdiff_jax.samplers.least_squares import CoilProblem, Data
from jointdiff_jax.samplers.method import progress
from jointdiff_jax.samplers.step_parameters import StepParameters

_SIDE = 32
_REACH = 13  # samples; coils spread the image's spectrum, so the small grid's rim must stay free
_LOW_PASS = 6.0  # samples
_STAGES, _ROUNDS = 4, 8
_PENALTY_START, _PENALTY_END, _PENALTY_PER_MISFIT = 1.8e-5, 2.5e-10, 1.5e-5
# Where two layers overlap, supple coils settle on their mixture and leave stripes; stiff ones part them.
_FOLD_STIFFNESS_START, _FOLD_STIFFNESS_END = 400.0, 40.0
_COUPLING, _MOMENTUM = 0.025, 0.5
_REFERENCE_RIDGE = 1e-3
_WEAKEST_COILS = 1e-6  # as a squared norm


class Coils(NamedTuple):
    coefficients: jax.Array  # (coil, order, order)
    last_change: jax.Array  # of the coefficients
    # A separate scan under the same coils, and its image, which no prior sees.
    reference: tuple[Data, jax.Array] | None
    given: jax.Array | None  # (coil, canvas row, canvas column), in place of the coefficients

    def maps(self, data: Data) -> jax.Array:
        return linear.basis_for(data).expand(self.coefficients) if self.given is None else self.given


def _inside(size: int, margin: int, in_use: jax.Array) -> jax.Array | np.ndarray:
    """Rises from 0 at the edge to 1 beyond the reach of fold-over."""
    if not margin:
        return np.ones(size, np.float32)
    depth = np.minimum(np.arange(size), np.arange(size)[::-1])
    return jnp.where(in_use, np.minimum(depth / margin, 1, dtype=np.float32) ** 2, 1)


def _low_pass_coils(data: Data) -> jax.Array:
    """The smooth coils c nearest to z / rss(z), for blurred coil images z."""
    canvas, basis, shape = data.fourier, linear.basis_for(data), data.fourier.shape
    rows, columns = offsets_from_centre(shape)
    window = np.exp(-(rows**2 + columns**2) / (2 * _LOW_PASS**2), dtype=np.float32)
    low_pass = from_central_spectrum(central_spectrum(canvas.crop(data.zero_filled), shape) * window, shape)
    magnitude = rss(low_pass)
    down, across = map(_inside, shape, canvas.margins, canvas.in_use)
    weights = magnitude * down[:, None] * across
    solve = basis.solver(canvas.pad(weights * magnitude), 1e-6 * jnp.asarray(linear.ROUGHNESS))
    return solve(basis.project(canvas.pad(weights * low_pass)))


def first_coils(whole: Data) -> jax.Array:
    """Coefficients (coil, order, order), from the very centre of k-space, where many rounds are cheap.

    They are rounds of alternating least squares, under a falling coil penalty.
    """
    data = Measurement(*whole.fourier.coarse(whole.zero_filled, _SIDE, _REACH), whole.scale)
    basis, coefficients = linear.basis_for(data), _low_pass_coils(data)
    image = linear.first_image(data, unit_rss(basis.expand(coefficients)))

    def stage(number: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        coefficients, image, _ = carry
        now = progress(number, _STAGES)
        misfit = linear.misfit_of(data, data.residual(basis.expand(coefficients) * image))
        penalty = geometric(_PENALTY_START, _PENALTY_END, now) + _PENALTY_PER_MISFIT * misfit
        stiffness = geometric(_FOLD_STIFFNESS_START, _FOLD_STIFFNESS_END, now)
        penalty *= jnp.where(data.fourier.is_in_use, stiffness, 1) * linear.ROUGHNESS
        preconditioner = basis.solver(energy(image), penalty)
        weight = _COUPLING * linear.precision(image)

        def one_round(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            coefficients, image, before = carry
            coils, centre = basis.expand(coefficients), image + _MOMENTUM * (image - before)
            fitted = centre + linear.fit_image(data, unit_rss(coils), centre, jnp.zeros_like(image), weight)
            problem = linear.CoilProblem.of(data, fitted, data.residual(coils * fitted))
            change = linear.fit_coils(basis, problem, coefficients, penalty, preconditioner)
            return coefficients + change, fitted, image

        return jax.lax.fori_loop(0, _ROUNDS, one_round, carry)

    coefficients = jax.lax.fori_loop(0, _STAGES, stage, (coefficients, image, image))[0]
    return coefficients * math.sqrt(math.prod(whole.fourier.shape) / math.prod(data.fourier.shape))


def over_norm(image: jax.Array, maps: jax.Array, learnt: StepParameters) -> jax.Array:
    """x / |c|, under which the coils c are fitted.

    Under x itself they would have to be c / |c|, which is rougher than real coils are. Smoothing that draws
    broad false patches into the image wherever the centre of k-space is thin.
    """
    return image * jnp.exp(-learnt.coil_gauge / 2 * jnp.log(energy(maps).sum(0) + _WEAKEST_COILS))


def refit_coils(
    data: Data,
    coils: Coils,
    problem: CoilProblem,
    misfit: jax.Array,
    learnt: StepParameters,
    smoothness: float,
) -> Coils:
    """Towards argmin_a D(x, B a) + reference_weight D_reference(B a) + sum penalty |a|^2."""
    (coefficients, last_change, reference, _), basis = coils, linear.basis_for(data)
    maps = basis.expand(coefficients)
    # The data leave the coils' overall size open, so the penalty is relative to it.
    size = jnp.average(energy(maps).sum(0), weights=problem.power + _WEAKEST_COILS) + _WEAKEST_COILS
    if reference is not None:
        scan, image = reference
        image = linear.fit_image(scan, unit_rss(maps), jnp.zeros_like(image), image, _REFERENCE_RIDGE)
        reference, image = (scan, image), over_norm(image, maps, learnt)
        problem = problem.plus(
            CoilProblem.of(scan, image, scan.residual(maps * image)), learnt.reference_weight
        )
    penalty = smoothness * (learnt.coil_penalty + learnt.coil_penalty_per_misfit * misfit)
    penalty *= size**-learnt.coil_gauge * linear.ROUGHNESS ** (1 + learnt.roughness_power)
    change = learnt.coil_stride * linear.fit_coils(basis, problem, coefficients, penalty)
    change += learnt.coil_momentum * last_change
    return Coils(coefficients + change, change, reference, None)
