"""The prior's half of a step of `fast`, for one image. The image is complex, and lies on a canvas."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import energy
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.guide import HIDDEN_MAPS
from jointdiff_jax.prior.model import Prior, guide_of
from jointdiff_jax.prior.schedule import Denoiser, denoise, geometric
from jointdiff_jax.samplers import least_squares as linear
from jointdiff_jax.samplers.coils import Coils
from jointdiff_jax.samplers.least_squares import Data
from jointdiff_jax.samplers.method import if_positive, phase_to_spare, progress
from jointdiff_jax.samplers.step_parameters import (
    StepParameters,
    conditioning,
    plain_weights,
    step_parameters,
)

if TYPE_CHECKING:
    from jointdiff_jax.samplers.fast import FastSettings

_CENTRE_NOISE, _CALM_STEPS = 1.5, 2  # more noise ranks errors better, but the bar then holds less evenly
_MEMORY = 0.7  # of the drift, from step to step
_USUAL_ERROR, _WIDEST_FORECAST = 0.01, 4.0
_WIDEST_PRECISION = 3.0  # e-folds by which the first hidden map can change the prox's weight


class Iterate(NamedTuple):
    """How one image stands. Maps are (canvas row, canvas column)."""

    fitted: jax.Array  # v: the last image solve's answer
    correction: jax.Array  # u: how far that solve moved from the centre of its prox
    denoised: jax.Array  # x: the prior's last answer
    dual: jax.Array  # d: what the prior keeps removing and the data keep asking for
    hidden: jax.Array  # h, (..., HIDDEN_MAPS): what a guided network tells the next step
    drift: jax.Array  # how the last few steps changed the magnitude of v
    misfit: jax.Array  # (): the mean squared residual of a sample
    least_misfit: jax.Array  # (): the noise's power, where the residual cannot show it

    @classmethod
    def first(cls, image: jax.Array, correction: jax.Array, misfit: jax.Array) -> "Iterate":
        hidden, zero = jnp.zeros((*image.shape, HIDDEN_MAPS), jnp.float32), jnp.zeros_like(image)
        return cls(
            image + correction, correction, image, zero, hidden, zero.real, misfit, jnp.zeros_like(misfit)
        )


class Proposal(NamedTuple):
    """What the prior makes of an iterate."""

    iterate: Iterate  # with x, d and h renewed
    learnt: StepParameters
    for_coils: jax.Array  # the image under which the coils are fitted
    centre: jax.Array  # of the prox that is the next image solve
    weight: jax.Array  # of that prox

    def corrected(self, correction: jax.Array, misfit: jax.Array) -> Iterate:
        fitted, last = self.centre + correction, self.iterate
        drift = _MEMORY * last.drift + jax.lax.stop_gradient(jnp.abs(fitted) - jnp.abs(last.fitted))
        return last._replace(fitted=fitted, correction=correction, drift=drift, misfit=misfit)


def first_iterate(data: Data, sensitivities: jax.Array, image: jax.Array, coupling: float) -> Iterate:
    """One image solve, centred on the zero-filled `image`."""
    zero = jnp.zeros_like(image)
    correction = linear.fit_image(data, sensitivities, image, zero, coupling * linear.precision(image))
    misfit = linear.misfit_of(data, data.residual(sensitivities * (image + correction)))
    return Iterate.first(image, correction, misfit)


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
    settings: "FastSettings",
) -> Proposal:
    """The prior's half of a step: ADMM with a damped dual variable and momentum, whose factors are learnt.

    x', h' = p denoise((v + d + temperature sigma z) / p, sigma), where p is the smooth phase of v
    d'     = dual_memory (d + v - x')
    centre = x' - dual_weight d' + momentum (x' - x)
    weight = coupling precision(x') exp(3 h'[0])

    """
    misfit = jnp.maximum(last.misfit, last.least_misfit)
    condition = conditioning(
        index,
        settings.steps,
        misfit=misfit,
        moved=energy(last.correction).mean(),
        coverage=data.fourier.coverage(),
        coils=len(coils.coefficients),
        folds=data.fourier.is_in_use,
        has_reference=coils.reference is not None and coils.reference[0].fourier.coverage() > 0,
        temperature=settings.temperature,
    )
    learnt = step_parameters(guide_of(denoiser) or plain_weights(), condition)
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

    return Proposal(
        last._replace(denoised=denoised, dual=dual, hidden=hidden),
        learnt,
        denoised + learnt.between * (last.fitted - denoised),
        if_positive(settings.temperature, perturbed, lambda: centre),
        weight,
    )


def refit_image(data: Data, sensitivities: jax.Array, proposal: Proposal, misfit: jax.Array) -> Iterate:
    """Towards v = argmin_v D(v, c) + weight |v - centre|^2."""
    guess = proposal.learnt.warm_start * proposal.iterate.correction
    return proposal.corrected(
        linear.fit_image(data, sensitivities, proposal.centre, guess, proposal.weight), misfit
    )


def forecast_of(data: Data, hidden: jax.Array) -> jax.Array:
    """The mean error that a guided network expects, from its second hidden map."""
    return _USUAL_ERROR * jnp.exp(_WIDEST_FORECAST * data.fourier.crop(hidden[..., 1])) * hidden.any()
