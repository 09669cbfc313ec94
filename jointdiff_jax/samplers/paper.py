"""Algorithm 1 of Erlacher and Zach: predictor-corrector sampling with gradient steps on image and coils.

docs/paper.md lists where this departs from the printed algorithm, and why.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.aliases import static
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.model import (
    Measurement,
    coil_gradient,
    energy,
    image_gradient,
    on_canvas,
    phasor,
    root,
    rss,
    unit_rss,
)
from jointdiff_jax.physics.sine import smooth_coils
from jointdiff_jax.prior.model import guide_of
from jointdiff_jax.prior.schedule import Denoiser, geometric, score
from jointdiff_jax.samplers.coils import first_coils
from jointdiff_jax.samplers.least_squares import basis_for, combine
from jointdiff_jax.samplers.method import (
    Estimate,
    Known,
    Method,
    Situation,
    if_positive,
    phase_to_spare,
    progress,
    sample,
)

_MU_PIXELS, _PAPERS_PIXELS = 256**2, 640 * 368
_LEAST_CURVATURE = 0.25
_LONG_STEP = 1.8


class PaperState(NamedTuple):
    image: jax.Array  # (row, column)
    coils: jax.Array  # (coil, row, column)
    turn: jax.Array  # (row, column), of modulus 1: phase that is too fine for the coils


def _noise_like(key: jax.Array, image: jax.Array) -> jax.Array:
    """Of unit variance in each part."""
    if jnp.iscomplexobj(image):
        return 2**0.5 * jax.random.normal(key, image.shape, image.dtype)
    return jax.random.normal(key, image.shape)


def _score(denoiser: Denoiser, image: jax.Array, sigma: jax.Array) -> jax.Array:
    phase = phase_to_spare(denoiser, image)
    return phase * score(denoiser, image * jnp.conj(phase), sigma)


def predictor_step(
    key: jax.Array, image: jax.Array, denoiser: Denoiser, sigma: jax.Array, next_sigma: ArrayLike
) -> jax.Array:
    """One step of the reverse SDE: x + v score(x) + sqrt(v) z, with v = sigma^2 - next_sigma^2.

    The step to `next_sigma` = 0 has no noise z, and gives the denoised image.
    """
    variance = sigma**2 - next_sigma**2
    noise = jnp.where(jnp.greater(next_sigma, 0), jnp.sqrt(jnp.maximum(variance, 0)), 0)
    return image + variance * _score(denoiser, image, sigma) + noise * _noise_like(key, image)


def corrector_step(
    key: jax.Array, image: jax.Array, denoiser: Denoiser, sigma: jax.Array, snr: ArrayLike
) -> jax.Array:
    """One Langevin step: x + e score(x) + sqrt(2 e) z, with `e = 2 snr^2 |z|^2 / |score|^2`."""
    noise, gradient = _noise_like(key, image), _score(denoiser, image, sigma)
    size = 2 * snr**2 * energy(noise).sum() / jnp.maximum(energy(gradient).sum(), 1e-20)
    return image + size * gradient + jnp.sqrt(2 * size) * noise


def data_step(image: jax.Array, coils: jax.Array, measurement: Measurement, size: ArrayLike) -> jax.Array:
    """A gradient step on the data fit in the image: x - size dD/dx."""
    return image - size * image_gradient(measurement, image, coils)


def _smoothing(mu: ArrayLike, image: jax.Array, adaptive: ArrayLike, pixels: ArrayLike) -> jax.Array:
    """The prox blurs by sqrt(mu) pixels, which must stay the same share of the field of view."""
    pixels = jnp.where(jnp.greater(pixels, 0), pixels, jnp.where(adaptive, _MU_PIXELS, image.size))
    return image.size / pixels * mu


def coil_step(
    image: jax.Array,
    coils: jax.Array,
    measurement: Measurement,
    mu: ArrayLike,
    *,
    adaptive: ArrayLike = False,
    turn: ArrayLike = 1.0,
    mu_pixels: ArrayLike = 0,
    capped: ArrayLike = True,
) -> jax.Array:
    """A gradient step on the data fit in the coils, then the smoothing prox: prox_mu(c - mu dD/dc).

    The step has size mu, `capped` where it overshoots. If `adaptive`, each pixel's step is the inverse of
    its curvature `x^2 / |c|^2`, and the coils are brought back to unit root sum of squares. The prox's mu
    holds for `mu_pixels` and grows with the image's number of pixels; 0 means this image's, or 256 x 256 if
    `adaptive`. `turn` is a phase factor of the image.
    """
    power = energy(coils).sum(0)
    size = jnp.where(capped, jnp.minimum(mu, power / jnp.maximum(jnp.max(image**2), 1e-20)), mu)
    size = jnp.where(adaptive, power / jnp.maximum(image**2, _LEAST_CURVATURE), size)
    coils = smooth_coils(
        coils - size * jnp.conj(turn) * coil_gradient(measurement, image, coils * turn),
        _smoothing(mu, image, adaptive, mu_pixels),
    )
    return jnp.where(adaptive, unit_rss(coils), coils)


def _turn_step(
    image: jax.Array, coils: jax.Array, turn: jax.Array, measurement: Measurement, width: ArrayLike
) -> jax.Array:
    """The phase of the complex image after a data step, blurred. Coils cannot hold that of fat and water."""
    unit = unit_rss(coils)
    moved = image * turn + (unit.conj() * measurement.residual(unit * (image * turn))).sum(0)
    return phasor(blur(image * moved, jnp.maximum(width, 0.1)))


def _window(shape: tuple[int, ...], side: int) -> tuple[slice, ...]:
    return tuple(slice((n - side) // 2, (n + side) // 2) if 0 < side < n else slice(None) for n in shape)


def _diffused(key: jax.Array, image: jax.Array, sigma: ArrayLike) -> jax.Array:
    return image + sigma * _noise_like(key, image)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class PaperSettings(Method):
    """The defaults suit a compact prior. Only a new `window` or `complex_image` compiles again."""

    name: ClassVar[str] = "paper"

    steps: int = 100  # N
    corrector_steps: int = 1  # M
    snr: float = 0.25  # r
    sigma_start: float = 0.5
    sigma_end: float = 0.05
    warm_start: bool = True  # from the zero-filled image, as in CCDF, instead of from noise alone
    lambda_start: float = 1.0
    lambda_end: float = 1.0
    mu_start: float = 6.0
    mu_end: float = 0.2
    mu_pixels: int = 0  # see `coil_step`
    adaptive_coils: bool = True  # likewise
    capped_coils: bool = True  # likewise
    corrects_ahead: bool = True  # at the noise level that the predictor has reached, not at the one it left
    peak: float = 0.0  # where the zero-filled image's peak is put; 0 leaves its bright tissue at 0.7
    fine_phase: float = 0.5  # the width in pixels of a phase map beside the smooth coils; 0 for none
    window: int = static(default=0)  # 0: the whole image
    # Diffuse the real and the imaginary part, which needs no phase map, but a prior for complex images.
    complex_image: bool = static(default=False)

    def resolved(self, prior: Any, situation: Situation) -> Self:
        this = self.unless_chosen(situation, window=getattr(prior, "window", None) or 0)
        if situation.faithful:
            this = this.unless_chosen(
                situation, fine_phase=0.0, capped_coils=False, corrects_ahead=False, peak=1.0
            )
        # A guided prior knows complex images, but only under moderate noise.
        is_usual = (
            this.fine_phase == PaperSettings.fine_phase and this.sigma_start <= PaperSettings.sigma_start
        )
        this = this.unless_chosen(situation, complex_image=bool(guide_of(prior)) and is_usual)
        size = _LONG_STEP if situation.is_cartesian else 1.0  # off the grid, it would diverge
        for_complex = this.unless_chosen(situation, sigma_end=0.01, lambda_start=size, lambda_end=size)
        return for_complex if this.complex_image else this

    def _gain(self, data: Measurement) -> jax.Array:
        return jnp.where(self.peak > 0, self.peak / (rss(data.zero_filled).max() + 1e-20), 1)

    def init(self, key: jax.Array, data: Measurement, known: Known) -> PaperState:
        data = data._replace(zero_filled=(zero_filled := data.zero_filled * self._gain(data)))
        if self.complex_image:
            whole = on_canvas(data, FoldOver.of(data.fourier, zero_filled.shape))
            coils = unit_rss(basis_for(whole).expand(first_coils(whole)))
            mean = self.warm_start * combine(coils, zero_filled)
        else:
            mean = jnp.where(self.warm_start, rss(zero_filled), 0)
            smoothing = _smoothing(self.mu_start, mean, self.adaptive_coils, self.mu_pixels)
            coils = unit_rss(smooth_coils(zero_filled, smoothing))
        return PaperState(_diffused(key, mean, self.sigma_start), coils, jnp.ones_like(coils[0]))

    def step(
        self, key: jax.Array, state: PaperState, index: jax.Array, data: Measurement, prior: Denoiser
    ) -> PaperState:
        """Predictor, data step, correctors, data step, coil step; each acts on the newest iterate."""
        predictor_key, corrector_key, *padding_keys = jax.random.split(key, 4)
        now, is_last = progress(index, self.steps), index == self.steps - 1
        sigma = geometric(self.sigma_start, self.sigma_end, index / jnp.maximum(self.steps - 1, 1))
        next_sigma = geometric(self.sigma_start, self.sigma_end, progress(index + 1, self.steps))
        corrector_sigma = jnp.where(self.corrects_ahead, next_sigma, sigma)
        next_sigma = jnp.where(is_last, 0, next_sigma)
        data = data._replace(zero_filled=data.zero_filled * self._gain(data))
        data_size = geometric(self.lambda_start, self.lambda_end, now)
        window = _window(state.image.shape, self.window)

        def pad_and_fit(key: jax.Array, centre: jax.Array) -> jax.Array:
            if centre.shape != state.image.shape:
                outside = rss(data.zero_filled).astype(centre.dtype)
                centre = _diffused(key, outside, next_sigma).at[window].set(centre)
            return data_step(centre, state.coils * state.turn, data, data_size)

        def correct(count: jax.Array, centre: jax.Array) -> jax.Array:
            return corrector_step(
                jax.random.fold_in(corrector_key, count), centre, prior, corrector_sigma, self.snr
            )

        centre = predictor_step(predictor_key, state.image[window], prior, sigma, next_sigma)
        centre = pad_and_fit(padding_keys[0], centre)[window]
        # A choice around a loop of fixed length, since a loop whose length varies has no gradient.
        corrected = functools.partial(jax.lax.fori_loop, 0, self.corrector_steps, correct)
        centre = jax.lax.cond(is_last, lambda centre: centre, corrected, centre)
        image = pad_and_fit(padding_keys[1], centre)
        mu = geometric(self.mu_start, self.mu_end, now)
        step_coils = functools.partial(
            coil_step,
            measurement=data,
            mu=mu,
            adaptive=self.adaptive_coils,
            mu_pixels=self.mu_pixels,
            capped=self.capped_coils,
        )
        if self.complex_image:
            return PaperState(
                image, step_coils(root(energy(image)), state.coils, turn=phasor(image)), state.turn
            )
        coils = step_coils(image, state.coils, turn=state.turn)
        turn = if_positive(
            self.fine_phase,
            lambda: _turn_step(image, coils, state.turn, data, self.fine_phase),
            lambda: state.turn,
        )
        return PaperState(image, coils, turn)

    def estimate(self, state: PaperState, data: Measurement) -> Estimate:
        sensitivities, image = unit_rss(state.coils), state.image / self._gain(data)
        magnitude = root(energy(image)) if self.complex_image else image
        return Estimate(magnitude, sensitivities, image * state.turn * sensitivities)


def _table_row(lambda_start: float, lambda_end: float, mu_end: float) -> PaperSettings:
    return PaperSettings(
        steps=1000,
        corrector_steps=1,
        snr=0.0075,
        sigma_start=378.0,
        sigma_end=0.01,
        warm_start=False,
        lambda_start=lambda_start,
        lambda_end=lambda_end,
        mu_start=1e-6,
        mu_end=mu_end,
        mu_pixels=_PAPERS_PIXELS,
        adaptive_coils=False,
        fine_phase=0.0,
    )


PRESETS = {
    "cartesian-pd": _table_row(0.56, 0.07, 25.0),
    "cartesian-pdfs": _table_row(0.40, 0.05, 25.0),
    "swapped-pd": _table_row(0.80, 0.30, 25.0),
    "swapped-pdfs": _table_row(0.80, 0.30, 10.0),
    "gaussian-pd": _table_row(0.56, 0.21, 25.0),
    "gaussian-pdfs": _table_row(0.56, 0.07, 25.0),
    "radial-pd": _table_row(0.70, 0.21, 20.0),
    "radial-pdfs": _table_row(0.70, 0.21, 20.0),
}
"""Table 1 of the paper, for its 640 x 368 pixels. The smoothing follows any other matrix."""


def sample_paper(
    key: jax.Array, measurement: Measurement, denoiser: Denoiser, *, settings: PaperSettings | None = None
) -> Estimate:
    """The whole sampler for one slice as a pure function, ready for `jax.jit` and `jax.vmap`."""
    return sample(settings or PaperSettings(), key, measurement, denoiser)
