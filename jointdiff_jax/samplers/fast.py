"""Joint estimation in a few steps: denoise the image, solve for the coils, solve for the image.

The image is complex and lives on a canvas that may exceed the field of view. See docs/method.md.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.physics.encoding import Encoding
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import Measurement, energy, on_canvas, rss, unit_rss
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.guide import HIDDEN_MAPS, Guide, later_weights
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser, denoise, geometric
from jointdiff_jax.samplers import least_squares as linear
from jointdiff_jax.samplers.first_coils import first_coils
from jointdiff_jax.samplers.least_squares import CoilProblem, Data
from jointdiff_jax.samplers.sampler import (
    Estimate,
    Sampler,
    State,
    if_positive,
    phase_to_spare,
    progress,
    run,
)
from jointdiff_jax.samplers.step_parameters import (
    StepParameters,
    Weights,
    conditioning,
    plain_weights,
    step_parameters,
)

_STEPS_WITHOUT_GUIDE = 16
_WHOLE_STEPS, _STEPS_IN_THE_LIMIT = 32, 24
_REFERENCE_RIDGE = 1e-3
_WEAKEST_COILS = 1e-6  # as a squared norm
_CENTRE_NOISE, _CALM_STEPS = 1.5, 2  # more noise ranks errors better, but the bar then holds less evenly
_USUAL_ERROR, _WIDEST_FORECAST = 0.01, 4.0
_FAINTEST_LAYER, _LAYER_WIDTH = 0.02, 3.0  # of the peak, and in pixels: where a second set of maps is given
_WIDEST_PRECISION = 3.0  # e-folds by which the first hidden map can change the prox's weight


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


class Coils(NamedTuple):
    coefficients: jax.Array  # (coil, order, order)
    last_change: jax.Array  # of the coefficients
    # A separate scan under the same coils, and its own image, which no prior sees.
    reference: tuple[Data, jax.Array] | None = None
    given: jax.Array | None = None  # (coil, canvas row, canvas column), in place of the coefficients

    @classmethod
    def of(cls, coefficients: jax.Array) -> "Coils":
        return cls(coefficients, jnp.zeros_like(coefficients))

    @classmethod
    def fixed(cls, maps: jax.Array) -> "Coils":
        """The coefficients are idle. They are not empty, which would crash `shard_map` on jax 0.11."""
        return cls.of(jnp.zeros((len(maps), 1, 1), maps.dtype))._replace(given=maps)

    def maps(self, data: Data) -> jax.Array:
        return linear.basis_for(data).expand(self.coefficients) if self.given is None else self.given


class Iterate(NamedTuple):
    """How one image stands. Maps are (canvas row, canvas column)."""

    fitted: jax.Array  # v: the last image solve's answer
    correction: jax.Array  # u: how far that solve moved from the centre of its prox
    denoised: jax.Array  # x: the prior's last answer
    dual: jax.Array  # d: what the prior keeps removing and the data keep asking for
    hidden: jax.Array  # h, (..., HIDDEN_MAPS): what a guided network tells the next step
    misfit: jax.Array  # (): the mean squared residual of a sample
    floor: jax.Array  # the logarithm of a guided network's factor on the noise floor
    least_misfit: jax.Array  # (): the noise's power, where the residual cannot show it


class Proposal(NamedTuple):
    """What the prior makes of an iterate."""

    iterate: Iterate  # with x, d and h renewed
    learnt: StepParameters
    for_coils: jax.Array  # the image under which the coils are fitted
    centre: jax.Array  # of the prox that is the next image solve
    weight: jax.Array  # of that prox


class FastState(NamedTuple):
    iterate: Iterate
    coils: Coils


def first_iterate(data: Data, sensitivities: jax.Array, image: jax.Array, settings: FastSettings) -> Iterate:
    """One image solve, centred on the zero-filled `image`."""
    zero = jnp.zeros_like(image)
    correction = linear.fit_image(
        data, sensitivities, image, zero, settings.coupling * linear.precision(image)
    )
    misfit = linear.misfit_of(data, data.residual(sensitivities * (image + correction)))
    hidden = jnp.zeros((*image.shape, HIDDEN_MAPS), jnp.float32)
    return Iterate(
        image + correction, correction, image, zero, hidden, misfit, zero.real, jnp.zeros_like(misfit)
    )


def with_noise_level(iterate: Iterate, data: Data, level: jax.Array) -> Iterate:
    """A lone coil's image can fit all noise and spikes. The misfit, and sigma with it, would fall to zero.

    The bound is the noise's power in a pixel, which is lower in a sparse scan, whose `level` is less sure.
    """
    return iterate._replace(least_misfit=data.fourier.coverage(2) * level**2)


def sensitivities_of(data: Data, coils: Coils) -> jax.Array:
    return unit_rss(coils.maps(data))


def fast_start(key: jax.Array, data: Data, settings: FastSettings, coils: Coils | None = None) -> FastState:
    coils = coils or Coils.of(first_coils(data))
    sensitivities = sensitivities_of(data, coils)
    return FastState(
        first_iterate(data, sensitivities, linear.first_image(data, sensitivities), settings), coils
    )


def with_reference(state: PyTree, reference: Data) -> PyTree:
    """For any state that has `coils`."""
    return state._replace(
        coils=state.coils._replace(reference=(reference, jnp.zeros_like(reference.zero_filled[0])))
    )


def guide_of(denoiser: object) -> Guide | None:
    return denoiser.guide if isinstance(denoiser, Prior) else None


def default_steps(denoiser: object) -> int:
    return FastSettings.steps if guide_of(denoiser) else _STEPS_WITHOUT_GUIDE


def _within_its_window(denoiser: Denoiser, noisy: jax.Array, sigma: jax.Array) -> jax.Array:
    """A prior that describes only a central square gets that. The bundled one does the rest."""
    side = denoiser.window if isinstance(denoiser, Prior) else None
    if side is None or side >= max(noisy.shape):
        return denoise(denoiser, noisy, sigma)
    window = central_block(noisy.shape, (side, side))
    return denoise(load_prior(), noisy, sigma).at[window].set(denoise(denoiser, noisy[window], sigma))


def _denoise(
    denoiser: Denoiser,
    noisy: jax.Array,
    sigma: jax.Array,
    maps: jax.Array,
    index: jax.Array,
    condition: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """The image and the hidden state. A new flip and shift at each step keep errors from adding up."""

    def moved(values: jax.Array, direction: int) -> jax.Array:
        if jnp.iscomplexobj(values):  # on a CPU, the gradient of a complex gather is a slow loop
            return jax.lax.complex(moved(values.real, direction), moved(values.imag, direction))
        for axis, shift in enumerate((index // 2 % 8, index // 4 % 8)):
            places = jnp.arange(size := noisy.shape[axis])
            order = jnp.where(index % 2 == 1, -1 - places - shift, places - direction * shift) % size
            values = values.at[(slice(None),) * axis + (order,)].get(
                mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
            )
        return values

    if isinstance(denoiser, Prior) and denoiser.guide:
        denoised, hidden = denoiser.guided(moved(noisy, 1), sigma, moved(maps, 1), condition)
        return moved(denoised, -1), moved(hidden, -1)
    denoised = _within_its_window(denoiser, moved(noisy, 1), sigma)
    return moved(denoised, -1), jnp.zeros_like(maps[..., :HIDDEN_MAPS])


def _input_maps(last: Iterate, unit: jax.Array) -> jax.Array:
    """For a guide: u, d and v - x times `unit`, softly bounded at 4, and h."""
    moves = jnp.stack([last.correction, last.dual, last.fitted - last.denoised], -1) * unit[..., None]
    moves = jnp.concatenate([moves.real, moves.imag], -1)
    return jnp.concatenate([moves * jax.lax.rsqrt(1 + moves**2 / 16), last.hidden], -1)


def propose(
    key: jax.Array,
    last: Iterate,
    index: jax.Array,
    data: Data,
    coils: Coils,
    denoiser: Denoiser,
    settings: FastSettings,
    weights: Weights | None = None,
) -> Proposal:
    """The prior's half of a step: ADMM with a damped dual variable and momentum, whose factors are learnt.

        x', h' = p denoise((v + d + temperature sigma z) / p, sigma), where p is the smooth phase of v
        d'     = dual_memory (d + v - x')
        centre = x' - dual_weight d' + momentum (x' - x)
        weight = coupling precision(x') exp(3 h'[0])

    `weights` replace those of the step parameters that go with the denoiser.
    """
    misfit = jnp.maximum(last.misfit, last.least_misfit)
    condition = conditioning(
        index,
        settings.steps,
        misfit=misfit,
        moved=energy(last.correction).mean(),
        coverage=data.fourier.coverage(),
        coils=len(coils.coefficients),
        folds=data.fourier.fold_over.is_in_use,
        has_reference=coils.reference is not None and coils.reference[0].fourier.coverage() > 0,
        temperature=settings.temperature,
    )
    weights = weights or guide_of(denoiser) or plain_weights()
    learnt = step_parameters(weights, condition)
    last_sigma = jnp.sqrt(settings.sigma_end**2 + learnt.noise_weight * settings.noise_weight * misfit)
    sigma = learnt.sigma * geometric(settings.sigma_start, last_sigma, progress(index, settings.steps))
    noise = if_positive(
        settings.temperature,
        lambda: settings.temperature * jax.random.normal(key, last.fitted.shape, last.fitted.dtype),
        lambda: jnp.zeros_like(last.fitted),
    )
    noisy = last.fitted + last.dual + sigma * 2**0.5 * noise
    sigma *= (1 + settings.temperature**2) ** 0.5
    phase = phase_to_spare(denoiser, last.fitted)
    noisy, maps = noisy * (jnp.conj(phase) * learnt.gain), _input_maps(last, jnp.conj(phase) * (1 / sigma))
    denoised, hidden = _denoise(denoiser, noisy, learnt.gain * sigma, maps, index, condition)
    denoised *= phase * (1 / learnt.gain)

    dual = jnp.tanh(learnt.dual_memory) * (last.dual + last.fitted - denoised)
    centre = denoised - learnt.dual_weight * dual + learnt.momentum * (denoised - last.denoised)
    weight = linear.precision(
        denoised, share=learnt.variance_share, floor=learnt.variance_floor, power=learnt.variance_power
    )
    weight *= learnt.coupling * settings.coupling * jnp.exp(_WIDEST_PRECISION * hidden[..., 0])

    def perturbed() -> jax.Array:
        """A guided network removes nearly all noise, so samples must also differ where it is unsure."""
        level = _CENTRE_NOISE * (index + _CALM_STEPS < settings.steps) * forecast_of(data, hidden).mean()
        deviation = jax.lax.stop_gradient(jax.lax.rsqrt(weight))
        return centre + level * deviation / deviation.mean() * noise[::-1]

    floor = (hidden * later_weights(weights, "floor")).sum(-1)
    return Proposal(
        last._replace(denoised=denoised, dual=dual, hidden=hidden, floor=floor),
        learnt,
        denoised + learnt.between * (last.fitted - denoised),
        if_positive(settings.temperature, perturbed, lambda: centre),
        weight,
    )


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
    if coils.given is not None:
        return coils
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
    return Coils(coefficients + change, change, reference)


def refit_image(data: Data, sensitivities: jax.Array, proposal: Proposal, misfit: jax.Array) -> Iterate:
    """Towards v = argmin_v D(v, c) + weight |v - centre|^2."""
    guess = proposal.learnt.warm_start * proposal.iterate.correction
    correction = linear.fit_image(data, sensitivities, proposal.centre, guess, proposal.weight)
    return proposal.iterate._replace(
        fitted=proposal.centre + correction, correction=correction, misfit=misfit
    )


def relaxed(last: State, new: State, settings: FastSettings) -> State:
    """new + (1 - r) (last - new), with r = 1 / (1 + (steps - 32) / 24) in a run of more than 32 steps.

    The learnt steps drift if they are repeated far more often than in training. With this share r, a longer
    run follows the same way in finer steps, and converges. It would average away a sample's noise, though.
    """
    excess = jnp.maximum(settings.steps - _WHOLE_STEPS, 0) * jnp.equal(settings.temperature, 0)
    kept = excess / (excess + _STEPS_IN_THE_LIMIT)
    return jax.tree.map(lambda a, b: b if a is b else b + kept * (a - b), last, new)


def fast_step(
    key: jax.Array,
    state: FastState,
    index: jax.Array,
    data: Data,
    denoiser: Denoiser,
    settings: FastSettings,
    weights: Weights | None = None,
) -> FastState:
    """`propose`, `refit_coils` and `refit_image`, each on the newest iterate."""
    proposal = propose(key, state.iterate, index, data, state.coils, denoiser, settings, weights)
    image = over_norm(proposal.for_coils, maps := state.coils.maps(data), proposal.learnt)
    residual = data.residual(maps * image)
    misfit, problem = linear.misfit_of(data, residual), CoilProblem.of(data, image, residual)
    coils = refit_coils(data, state.coils, problem, misfit, proposal.learnt, settings.coil_smoothness)
    iterate = refit_image(data, sensitivities_of(data, coils), proposal, misfit)
    return relaxed(state, FastState(iterate, coils), settings)


def estimate_of(data: Data, coils: Coils, image: jax.Array) -> Estimate:
    sensitivities, fold_over = sensitivities_of(data, coils), data.fourier.fold_over
    coil_images = fold_over.forward(sensitivities * image)
    return Estimate(rss(coil_images), fold_over.crop(sensitivities), coil_images)


def second_sensitivities_of(data: Data, coils: Coils, image: jax.Array) -> jax.Array:
    fold_over = data.fourier.fold_over
    outside = 1 - fold_over.pad(jnp.ones(fold_over.shape))
    has_anatomy = blur(energy(image), _LAYER_WIDTH) > _FAINTEST_LAYER**2
    return fold_over.forward(sensitivities_of(data, coils) * (outside * has_anatomy))


def forecast_of(data: Data, hidden: jax.Array) -> jax.Array:
    """The mean error that a guided network expects, from its second hidden map."""
    return (
        _USUAL_ERROR * jnp.exp(_WIDEST_FORECAST * data.fourier.fold_over.crop(hidden[..., 1])) * hidden.any()
    )


def floor_factor_of(data: Data, iterate: Iterate) -> jax.Array:
    return jnp.exp(data.fourier.fold_over.crop(iterate.floor))


FAST: Sampler[FastState, FastSettings] = Sampler(
    fast_start,
    fast_step,
    lambda state, data, _: estimate_of(data, state.coils, state.iterate.fitted),
    with_reference,
    lambda state, data: forecast_of(data, state.iterate.hidden),
    lambda state, data: second_sensitivities_of(data, state.coils, state.iterate.fitted),
    lambda state, data: floor_factor_of(data, state.iterate),
    lambda state, *known: state._replace(iterate=with_noise_level(state.iterate, *known)),
)


def with_margins(measurement: Measurement, settings: FastSettings) -> Data:
    encoding = Encoding.of(measurement.fourier, measurement.zero_filled.shape, settings.margins)
    return on_canvas(measurement, encoding)


def sample_fast(
    key: jax.Array, measurement: Measurement, denoiser: Denoiser, *, settings: FastSettings | None = None
) -> Estimate:
    """The bare sampler for one slice, as a pure function. `solve` is the whole reconstruction.

    The denoiser is given complex images.
    """
    settings = settings or FastSettings(steps=default_steps(denoiser))
    return run(FAST, key, with_margins(measurement, settings), denoiser, settings)
