"""Joint estimation in a few steps: solve for the image, denoise it, solve for the coils.

The image is complex and lives on a canvas that may exceed the field of view. See docs/method.md.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.physics.coil_basis import CoilBasis, roughness
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.foldover import Margins, extend, field_of_view, fold
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.model import Measurement, energy, rss, unit_rss
from jointdiff_jax.prior.schedule import Denoiser, geometric
from jointdiff_jax.samplers.conjugate_gradient import conjugate_gradient
from jointdiff_jax.samplers.fold import Estimate, Sampler, position, run

WIDEST_MARGIN = 0.25
_IMAGE_ITERATIONS = 3
_COIL_ITERATIONS = 2
_ROUGHNESS = roughness(knee=1.7, power=2.3)
_COIL_PENALTY_START, _COIL_PENALTY_END = 1.8e-5, 2.5e-10
_COIL_PENALTY_PER_MISFIT = 1.5e-5
# Where two layers overlap, supple coils settle on their mixture and leave stripes; stiff ones part them.
_FOLD_STIFFNESS_START, _FOLD_STIFFNESS_END = 400.0, 40.0
_DUAL_MEMORY_START, _DUAL_MEMORY_END = 0.8, 0.52
_MOMENTUM = 0.5
_REFERENCE_WEIGHT = 3.0  # of a reference scan's data fit, in the coil solve
_REFERENCE_RIDGE = 1e-3
_REFERENCE_NOISE = 2.0  # without centre lines, unfolding amplifies noise where the image is strongest too
_PRIOR_GAIN = 1.5  # the prior resolves more in an image this much brighter than a measurement


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class FastSettings:
    """One set of defaults for every scan. Only new margins compile again."""

    steps: int = 20
    sigma_start: float = 0.25
    sigma_end: float = 0.005
    noise_weight: float = 1.4  # of the residual in the last sigma: lower keeps more detail and more noise
    coupling: float = 0.025  # how firmly the image is held to the prior's last answer
    coil_smoothness: float = 1.0
    temperature: float = 0.0  # fresh noise at each step, as a share of sigma
    # Room on each side for anatomy that folds over, as a share of the field of view; Cartesian data only.
    row_margin: float = dataclasses.field(default=0.15, metadata={"static": True})
    column_margin: float = dataclasses.field(default=0.15, metadata={"static": True})


class _Reference(NamedTuple):
    """A separate scan under the same coils. It has an image of its own, which no prior sees."""

    measurement: Measurement
    image: jax.Array  # (canvas row, canvas column)


class FastState(NamedTuple):
    image: jax.Array  # (canvas row, canvas column), the prior's last answer
    anchor: jax.Array  # what the next image solve is held to
    correction: jax.Array  # how far the last solve moved from its anchor
    dual: jax.Array  # what the prior keeps removing and the data keep asking for
    coefficients: jax.Array  # (coil, order, order)
    misfit: jax.Array  # (): the mean squared residual of a sample
    reference: _Reference | None = None


class _Model(NamedTuple):
    """The data fit, for coil images on the canvas."""

    measurement: Measurement
    margins: Margins
    basis: CoilBasis

    def normal(self, canvas: jax.Array) -> jax.Array:
        return extend(self.measurement.fourier.normal(fold(canvas, self.margins)), self.margins)

    def residual(self, canvas: jax.Array) -> jax.Array:
        return extend(self.measurement.residual(fold(canvas, self.margins)), self.margins)


def _model(measurement: Measurement, settings: FastSettings) -> _Model:
    rows, columns = measurement.zero_filled.shape[-2:]
    folds = isinstance(measurement.fourier, CartesianFourier)

    def margin(share: float, size: int) -> int:
        return 4 * round(min(share, WIDEST_MARGIN) * size / 4) if folds else 0

    margins = margin(settings.row_margin, rows), margin(settings.column_margin, columns)
    return _Model(measurement, margins, CoilBasis.over((rows, columns), margins))


def _inside(size: int, margin: int) -> np.ndarray:
    """Rises from 0 at the edge to 1 beyond the reach of fold-over."""
    depth = np.minimum(np.arange(size), np.arange(size)[::-1])
    return np.minimum(depth / margin, 1, dtype=np.float32) ** 2 if margin else np.ones(size, np.float32)


def fast_start(key: jax.Array, measurement: Measurement, settings: FastSettings) -> FastState:
    """Fit the coils to a low-pass image."""
    _, margins, basis = _model(measurement, settings)
    rows, columns = measurement.zero_filled.shape[-2:]
    radius2 = np.fft.fftfreq(rows, 1 / rows)[:, None] ** 2 + np.fft.fftfreq(columns, 1 / columns) ** 2
    low_pass = jnp.fft.ifft2(jnp.fft.fft2(measurement.zero_filled) * np.exp(-radius2 / 72, dtype=np.float32))
    magnitude = rss(low_pass)
    weights = magnitude * np.outer(_inside(rows, margins[0]), _inside(columns, margins[1]))
    solve = basis.solver(extend(weights * magnitude, margins, "constant"), 1e-6 * jnp.asarray(_ROUGHNESS))
    coefficients = solve(basis.project(extend(weights * low_pass, margins, "constant")))
    sensitivities = unit_rss(basis.expand(coefficients))
    image = (sensitivities.conj() * extend(measurement.zero_filled, margins, "constant")).sum(0)
    zero = jnp.zeros_like(image)
    return FastState(image, image, zero, zero, coefficients, jnp.float32(1e-3))


def _with_reference(state: FastState, reference: Measurement) -> FastState:
    return state._replace(reference=_Reference(reference, jnp.zeros_like(state.image)))


def _fit_image(
    model: _Model, sensitivities: jax.Array, anchor: jax.Array, guess: jax.Array, weight: jax.Array | float
) -> jax.Array:
    """From `guess`, approach the u that minimises the data fit of anchor + u, plus weight |u|^2."""

    def combine(coil_images: jax.Array) -> jax.Array:
        return (sensitivities.conj() * coil_images).sum(0)

    return guess + conjugate_gradient(
        lambda image: combine(model.normal(sensitivities * image)) + weight * image,
        combine(model.residual(sensitivities * (anchor + guess))) - weight * guess,
        lambda residual: residual * (1 / (1 + weight)),
        _IMAGE_ITERATIONS,
    )


def _solve_image(model: _Model, state: FastState, sensitivities: jax.Array, coupling: jax.Array) -> jax.Array:
    """The correction to the anchor, which is held by coupling / doubt."""
    # The prior is sure of air and flat tissue and unsure of edges, so that is where the data may act.
    detail = energy(state.image - blur(state.image, 1.5)) + 0.05 * energy(state.image)
    doubt = (blur(detail, 0.8) + 2e-5) ** 0.36
    weight = coupling * doubt.mean() / doubt
    return _fit_image(model, sensitivities, state.anchor, _MOMENTUM * state.correction, weight)


def _denoise(denoiser: Denoiser, image: jax.Array, sigma: jax.Array, index: jax.Array) -> jax.Array:
    """Show the network a new flip and shift at each step, so that its own errors do not add up."""
    shift = jnp.stack([index // 2, index // 4]) % 8

    def flip(values: jax.Array) -> jax.Array:
        return jnp.where(index % 2 == 1, values[::-1, ::-1], values)

    denoised = denoiser(_PRIOR_GAIN * flip(jnp.roll(image, shift, (0, 1))), _PRIOR_GAIN * sigma)
    return jnp.roll(flip(denoised), -shift, (0, 1)) * (1 / _PRIOR_GAIN)


class _Frame(NamedTuple):
    """One scan's share in the coil solve."""

    model: _Model
    image: jax.Array  # (canvas row, canvas column)
    residual: jax.Array  # (coil, canvas row, canvas column)
    weight: float = 1.0


def _solve_coils(frames: list[_Frame], coefficients: jax.Array, penalty: jax.Array) -> jax.Array:
    """Approach the minimum of the frames' data fits + sum penalty |coefficient|^2, for fixed images."""
    basis = frames[0].model.basis

    def total(term: Callable[[_Frame], jax.Array]) -> jax.Array:
        return functools.reduce(
            jnp.add, (frame.weight * frame.image.conj() * term(frame) for frame in frames)
        )

    def hessian(change: jax.Array) -> jax.Array:
        coils = basis.expand(change)
        return basis.project(total(lambda frame: frame.model.normal(frame.image * coils))) + penalty * change

    return coefficients + conjugate_gradient(
        hessian,
        basis.project(total(lambda frame: frame.residual)) - penalty * coefficients,
        basis.solver(total(lambda frame: frame.image).real, penalty),
        _COIL_ITERATIONS,
    )


def fast_step(
    key: jax.Array,
    state: FastState,
    index: jax.Array,
    measurement: Measurement,
    denoiser: Denoiser,
    settings: FastSettings,
) -> FastState:
    model = _model(measurement, settings)
    now = position(index, settings.steps)
    coils = model.basis.expand(state.coefficients)
    correction = _solve_image(model, state, unit_rss(coils), jnp.asarray(settings.coupling))
    fitted = state.anchor + correction

    reference = state.reference
    noise_weight = settings.noise_weight * (1 if reference is None else _REFERENCE_NOISE)
    sigma = geometric(
        settings.sigma_start, jnp.sqrt(settings.sigma_end**2 + noise_weight * state.misfit), now
    )
    noise = jax.lax.cond(
        settings.temperature > 0,
        lambda: settings.temperature * sigma * 2**0.5 * jax.random.normal(key, fitted.shape, fitted.dtype),
        lambda: jnp.zeros_like(fitted),
    )
    image = _denoise(denoiser, fitted + state.dual + noise, sigma * jnp.hypot(1, settings.temperature), index)
    dual = geometric(_DUAL_MEMORY_START, _DUAL_MEMORY_END, now) * (state.dual + fitted - image)

    between = image + geometric(0.18, 0.44, now) * (fitted - image)
    residual = model.residual(coils * between)
    misfit = energy(field_of_view(residual, model.margins)).mean() / jnp.maximum(
        measurement.fourier.coverage(), 1e-9
    )
    penalty = geometric(_COIL_PENALTY_START, _COIL_PENALTY_END, now) + _COIL_PENALTY_PER_MISFIT * misfit
    if any(model.margins):
        penalty *= geometric(_FOLD_STIFFNESS_START, _FOLD_STIFFNESS_END, now)
    frames = [_Frame(model, between, residual)]
    if reference is not None:
        other = model._replace(measurement=reference.measurement)
        seen = _fit_image(other, unit_rss(coils), jnp.zeros_like(image), reference.image, _REFERENCE_RIDGE)
        frames.append(_Frame(other, seen, other.residual(coils * seen), _REFERENCE_WEIGHT))
        reference = reference._replace(image=seen)
    coefficients = _solve_coils(frames, state.coefficients, settings.coil_smoothness * penalty * _ROUGHNESS)
    anchor = image - dual + _MOMENTUM * (image - state.image)
    return FastState(image, anchor, correction, dual, coefficients, misfit, reference)


def _estimate(state: FastState, measurement: Measurement, settings: FastSettings) -> Estimate:
    _, margins, basis = _model(measurement, settings)
    sensitivities = unit_rss(basis.expand(state.coefficients))
    coil_images = fold(sensitivities * state.image, margins)
    return Estimate(rss(coil_images), field_of_view(sensitivities, margins), coil_images)


FAST = Sampler(fast_start, fast_step, _estimate, _with_reference)


def sample_fast(
    key: jax.Array, measurement: Measurement, denoiser: Denoiser, *, settings: FastSettings | None = None
) -> Estimate:
    """The whole sampler for one slice as a pure function, ready for `jax.jit` and `jax.vmap`.

    The denoiser is given complex images.
    """
    return run(FAST, key, measurement, denoiser, settings or FastSettings())
