"""Joint estimation in a few steps: denoise the image, solve for the coils, solve for the image.

The image is complex and lives on a canvas that may exceed the field of view. See docs/method.md.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.physics.foldover import field_of_view, fold
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import Measurement, energy, rss, unit_rss
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.guide import NOTES, Guide
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser, geometric
from jointdiff_jax.samplers.first_coils import first_coils
from jointdiff_jax.samplers.fold import Estimate, Sampler, position, run
from jointdiff_jax.samplers.least_squares import ROUGHNESS, CoilProblem, Model, firmness, fit_coils, fit_image
from jointdiff_jax.samplers.step_parameters import (
    StepParameters,
    Weights,
    plain_weights,
    situation,
    step_parameters,
)

_STEPS_WITHOUT_GUIDE = 16
_REFERENCE_RIDGE = 1e-3
_ANCHOR_NOISE, _CALM_STEPS = 1.5, 2  # more noise ranks errors better, but the bar then holds less evenly
_USUAL_ERROR, _WIDEST_FORECAST = 0.01, 4.0
_WIDEST_FIRMNESS = 3.0  # e-folds by which the network's first note can change the anchor's hold


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class FastSettings:
    """One set of defaults for every scan, which learnt factors adapt. Only new margins compile again."""

    steps: int = 8
    most_steps: int = 32  # `reconstruct` multiplies the steps by the acceleration near the centre, up to this
    sigma_start: float = 0.25
    sigma_end: float = 0.005
    noise_weight: float = 1.4  # of the residual in the last sigma: lower keeps more detail and more noise
    coupling: float = 0.025  # how firmly the image is held to the prior's last answer
    coil_smoothness: float = 1.0
    temperature: float = 0.0  # fresh noise at each step, as a share of sigma
    # Room on each side for anatomy that folds over, as a share of the field of view; Cartesian data only.
    row_margin: float = dataclasses.field(default=0.15, metadata={"static": True})
    column_margin: float = dataclasses.field(default=0.15, metadata={"static": True})

    @property
    def margins(self) -> tuple[float, float]:
        return self.row_margin, self.column_margin


class Reference(NamedTuple):
    """A separate scan under the same coils. It has an image of its own, which no prior sees."""

    measurement: Measurement
    image: jax.Array  # (canvas row, canvas column)


class Coils(NamedTuple):
    coefficients: jax.Array  # (coil, order, order)
    reference: Reference | None = None


class Iterate(NamedTuple):
    """How one image stands. Maps are (canvas row, canvas column)."""

    fitted: jax.Array  # the last image solve's answer
    correction: jax.Array  # how far that solve moved from its anchor
    denoised: jax.Array  # the prior's last answer
    dual: jax.Array  # what the prior keeps removing and the data keep asking for
    notes: jax.Array  # (..., NOTES): what a guided network tells the next step
    misfit: jax.Array  # (): the mean squared residual of a sample


class Proposal(NamedTuple):
    """What the prior makes of an iterate."""

    iterate: Iterate  # with its answer, dual and notes renewed
    learnt: StepParameters
    for_coils: jax.Array  # the image under which the coils are fitted
    anchor: jax.Array  # what the next image solve is held to
    weight: jax.Array  # and how firmly


class FastState(NamedTuple):
    iterate: Iterate
    coils: Coils


def first_iterate(
    model: Model, sensitivities: jax.Array, image: jax.Array, settings: FastSettings
) -> Iterate:
    zero = jnp.zeros_like(image)
    correction = fit_image(model, sensitivities, image, zero, settings.coupling * firmness(image))
    misfit = model.misfit(model.residual(sensitivities * (image + correction)))
    notes = jnp.zeros((*image.shape, NOTES), jnp.float32)
    return Iterate(image + correction, correction, image, zero, notes, misfit)


def fast_start(key: jax.Array, measurement: Measurement, settings: FastSettings) -> FastState:
    model = Model.of(measurement, settings.margins)
    coefficients = first_coils(measurement, settings.margins)
    sensitivities = unit_rss(model.basis.expand(coefficients))
    iterate = first_iterate(model, sensitivities, model.combined(sensitivities), settings)
    return FastState(iterate, Coils(coefficients))


def _with_reference(state: FastState, reference: Measurement) -> FastState:
    image = jnp.zeros_like(state.iterate.fitted)
    return state._replace(coils=state.coils._replace(reference=Reference(reference, image)))


def guide_of(denoiser: object) -> Guide | None:
    return denoiser.guide if isinstance(denoiser, Prior) else None


def default_steps(denoiser: object) -> int:
    return FastSettings.steps if guide_of(denoiser) else _STEPS_WITHOUT_GUIDE


def _within_its_window(denoiser: Denoiser, noisy: jax.Array, sigma: jax.Array) -> jax.Array:
    """A prior that describes only a central square gets that. The bundled one does the rest."""
    side = denoiser.window if isinstance(denoiser, Prior) else None
    if side is None or side >= max(noisy.shape):
        return denoiser(noisy, sigma)
    window = central_block(noisy.shape, (side, side))
    return load_prior()(noisy, sigma).at[window].set(denoiser(noisy[window], sigma))


def _denoise(
    denoiser: Denoiser,
    noisy: jax.Array,
    sigma: jax.Array,
    hints: jax.Array,
    index: jax.Array,
    facts: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The image and notes. A new flip and shift at each step keep the network's errors from adding up."""
    shifts = index // 2 % 8, index // 4 % 8
    orders = [(jnp.arange(size) - shift) % size for size, shift in zip(noisy.shape, shifts, strict=True)]
    orders = [jnp.where(index % 2 == 1, order[::-1], order) for order in orders]

    def moved(values: jax.Array, orders: list[jax.Array]) -> jax.Array:
        for axis, order in enumerate(orders):
            values = jnp.take(values, order, axis, mode="clip", unique_indices=True)
        return values

    noisy, hints = moved(noisy, orders), moved(hints, orders)
    if isinstance(denoiser, Prior) and denoiser.guide:
        denoised, notes = denoiser.guided(noisy, sigma, hints, facts)
    else:
        denoised, notes = _within_its_window(denoiser, noisy, sigma), jnp.zeros_like(hints[..., :NOTES])
    back = [jnp.argsort(order) for order in orders]
    return moved(denoised, back), moved(notes, back)


def propose(
    key: jax.Array,
    last: Iterate,
    index: jax.Array,
    model: Model,
    coils: Coils,
    denoiser: Denoiser,
    settings: FastSettings,
    weights: Weights | None = None,
) -> Proposal:
    """`weights` replace those of the step parameters that go with the denoiser."""
    facts = situation(
        index,
        settings.steps,
        misfit=last.misfit,
        moved=energy(last.correction).mean(),
        coverage=model.measurement.fourier.coverage(),
        coils=len(coils.coefficients),
        folds=any(model.margins),
        has_reference=coils.reference is not None,
        temperature=settings.temperature,
    )
    learnt = step_parameters(weights or guide_of(denoiser) or plain_weights(), facts)
    last_sigma = jnp.sqrt(settings.sigma_end**2 + learnt.noise_weight * settings.noise_weight * last.misfit)
    sigma = learnt.sigma * geometric(settings.sigma_start, last_sigma, position(index, settings.steps))
    shape, kind = last.fitted.shape, last.fitted.dtype
    noise = jax.lax.cond(
        settings.temperature > 0, lambda: jax.random.normal(key, shape, kind), lambda: jnp.zeros(shape, kind)
    )
    noisy = last.fitted + last.dual + settings.temperature * sigma * 2**0.5 * noise
    sigma *= jnp.hypot(1, settings.temperature)
    moves = jnp.stack([last.correction, last.dual, last.fitted - last.denoised], -1) * (1 / sigma)
    moves = jnp.concatenate([moves.real, moves.imag], -1)
    hints = jnp.concatenate([moves * jax.lax.rsqrt(1 + moves**2 / 16), last.notes], -1)
    denoised, notes = _denoise(denoiser, learnt.gain * noisy, learnt.gain * sigma, hints, index, facts)
    denoised *= 1 / learnt.gain

    dual = jnp.tanh(learnt.dual_memory) * (last.dual + last.fitted - denoised)
    hold = firmness(denoised, share=learnt.doubt_share, floor=learnt.doubt_floor, power=learnt.doubt_power)
    weight = learnt.coupling * settings.coupling * hold * jnp.exp(_WIDEST_FIRMNESS * notes[..., 0])
    anchor = denoised - learnt.dual_weight * dual + learnt.momentum * (denoised - last.denoised)
    # A guided network removes nearly all noise from its input, so samples also differ where it is unsure.
    unrest = _ANCHOR_NOISE * settings.temperature * (index + _CALM_STEPS < settings.steps)
    freedom = jax.lax.stop_gradient(jax.lax.rsqrt(weight))
    anchor += unrest * forecast_of(model, notes).mean() * freedom / freedom.mean() * noise[::-1]
    for_coils = denoised + learnt.between * (last.fitted - denoised)
    return Proposal(
        last._replace(denoised=denoised, dual=dual, notes=notes), learnt, for_coils, anchor, weight
    )


def refit_coils(
    model: Model,
    coils: Coils,
    problem: CoilProblem,
    misfit: jax.Array,
    learnt: StepParameters,
    smoothness: float,
) -> Coils:
    coefficients, reference = coils
    if reference is not None:
        other, maps = model._replace(measurement=reference.measurement), model.basis.expand(coefficients)
        seen = fit_image(
            other, unit_rss(maps), jnp.zeros_like(reference.image), reference.image, _REFERENCE_RIDGE
        )
        problem = problem.plus(
            CoilProblem.of(other, seen, other.residual(maps * seen)), learnt.reference_weight
        )
        reference = reference._replace(image=seen)
    penalty = smoothness * (learnt.coil_penalty + learnt.coil_penalty_per_misfit * misfit) * ROUGHNESS
    change = fit_coils(model.basis, problem, coefficients, penalty)
    return Coils(coefficients + learnt.coil_stride * change, reference)


def refit_image(model: Model, sensitivities: jax.Array, proposal: Proposal, misfit: jax.Array) -> Iterate:
    guess = proposal.learnt.warm_start * proposal.iterate.correction
    correction = fit_image(model, sensitivities, proposal.anchor, guess, proposal.weight)
    return proposal.iterate._replace(
        fitted=proposal.anchor + correction, correction=correction, misfit=misfit
    )


def fast_step(
    key: jax.Array,
    state: FastState,
    index: jax.Array,
    measurement: Measurement,
    denoiser: Denoiser,
    settings: FastSettings,
    weights: Weights | None = None,
) -> FastState:
    model = Model.of(measurement, settings.margins)
    proposal = propose(key, state.iterate, index, model, state.coils, denoiser, settings, weights)
    residual = model.residual(model.basis.expand(state.coils.coefficients) * proposal.for_coils)
    misfit, problem = model.misfit(residual), CoilProblem.of(model, proposal.for_coils, residual)
    coils = refit_coils(model, state.coils, problem, misfit, proposal.learnt, settings.coil_smoothness)
    sensitivities = unit_rss(model.basis.expand(coils.coefficients))
    return FastState(refit_image(model, sensitivities, proposal, misfit), coils)


def estimate_of(model: Model, coils: Coils, image: jax.Array) -> Estimate:
    sensitivities = unit_rss(model.basis.expand(coils.coefficients))
    coil_images = fold(sensitivities * image, model.margins)
    return Estimate(rss(coil_images), field_of_view(sensitivities, model.margins), coil_images)


def _estimate(state: FastState, measurement: Measurement, settings: FastSettings) -> Estimate:
    return estimate_of(Model.of(measurement, settings.margins), state.coils, state.iterate.fitted)


def forecast_of(model: Model, notes: jax.Array) -> jax.Array:
    """The mean error that a guided network expects, from its second note."""
    note = field_of_view(notes[..., 1], model.margins)
    return _USUAL_ERROR * jnp.exp(_WIDEST_FORECAST * note) * notes.any()


def _forecast(state: FastState, measurement: Measurement, settings: FastSettings) -> jax.Array:
    return forecast_of(Model.of(measurement, settings.margins), state.iterate.notes)


FAST = Sampler(fast_start, fast_step, _estimate, _with_reference, _forecast)


def sample_fast(
    key: jax.Array, measurement: Measurement, denoiser: Denoiser, *, settings: FastSettings | None = None
) -> Estimate:
    """The whole sampler for one slice as a pure function, ready for `jax.jit` and `jax.vmap`.

    The denoiser is given complex images.
    """
    return run(FAST, key, measurement, denoiser, settings or FastSettings(steps=default_steps(denoiser)))
