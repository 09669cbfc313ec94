"""The steps of `fast` for frames at one position: one set of coils and, if asked for, a prior over time.

A `Measurement` here has a leading frame axis on every leaf, as `jax.vmap(measure)` gives it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.model import Measurement, energy, unit_rss
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers import fast, temporal
from jointdiff_jax.samplers.first_coils import first_coils
from jointdiff_jax.samplers.fold import Estimate, Sampler, run
from jointdiff_jax.samplers.least_squares import CoilProblem, Model, combine

_TURN_WIDTH = 1 / 6  # of the field of view
_NOISE_OVER_MISFIT = 0.4  # more gives a higher PSNR, and takes contrast from a change in one frame
_FIRMNESS, _HOLD, _WARM_START = 10.0, 0.25, 0.7  # in the shared correction, and after it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SeriesSettings(fast.FastSettings):
    coupled: bool = dataclasses.field(
        default=True, metadata={"static": True}
    )  # False: only the coils are shared


class SeriesState(NamedTuple):
    iterates: fast.Iterate  # with a leading frame axis
    turns: (
        jax.Array
    )  # (frame, canvas row, canvas column): a frame's smooth phase, which the priors are spared
    coils: fast.Coils


def over_frames(function: Callable[..., PyTree], *stacks: PyTree) -> PyTree:
    """`vmap`, but in turn on a CPU, whose cache holds about one frame."""
    if jax.default_backend() == "cpu":
        return jax.lax.map(lambda own: function(*own), stacks)
    return jax.vmap(function)(*stacks)


def _frame(stack: PyTree, index: int | jax.Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], stack)


def _brightness(measurements: Measurement) -> jax.Array:
    """(frame,): each frame has a scale of its own, and this takes it to a common one."""
    has_signal = measurements.zero_filled.any((1, 2, 3))
    scales = measurements.scale * has_signal
    return jnp.maximum(scales / jnp.where(has_signal.any(), scales.max(), 1), 1e-6)


def _precision(measurements: Measurement, misfits: jax.Array) -> jax.Array:
    """(frame,): its say in the coils. A bright frame that fits badly must not spoil them for the others."""
    return jnp.where(measurements.zero_filled.any((1, 2, 3)), 1 / jnp.maximum(misfits, 1e-12), 1e-12)


def _for_first_coils(measurements: Measurement) -> Measurement:
    """The strongest frame. Off the grid, few spokes show too little, so there it is the frames' mean."""
    images = measurements.zero_filled
    best = _frame(measurements, jnp.argmax(energy(images).sum((1, 2, 3)) * _brightness(measurements) ** 2))
    if isinstance(best.fourier, CartesianFourier):
        return best
    overlaps = (images.conj() * best.zero_filled).sum((1, 2, 3), keepdims=True)
    return best._replace(zero_filled=(images * jnp.sign(overlaps)).mean(0))


def _start(
    key: jax.Array, measurements: Measurement, settings: SeriesSettings, coefficients: jax.Array | None = None
) -> SeriesState:
    if coefficients is None:
        coefficients = first_coils(_for_first_coils(measurements), settings.margins)
    sensitivities = unit_rss(Model.of(_frame(measurements, 0), settings.margins).basis.expand(coefficients))

    def start(measurement: Measurement) -> tuple[fast.Iterate, jax.Array]:
        model = Model.of(measurement, settings.margins)
        image = model.combined(sensitivities)
        turn = jnp.exp(1j * jnp.angle(blur(image, _TURN_WIDTH * max(measurement.zero_filled.shape[1:]))))
        return fast.first_iterate(model, sensitivities * turn, image * turn.conj(), settings), turn

    iterates, turns = over_frames(start, measurements)
    return SeriesState(iterates, turns, fast.Coils(coefficients))


def _with_reference(state: SeriesState, references: Measurement) -> SeriesState:
    reference = fast.Reference(_frame(references, 0), jnp.zeros_like(state.turns[0]))
    return state._replace(coils=state.coils._replace(reference=reference))


def _coupled(
    proposals: fast.Proposal,
    state: SeriesState,
    first: Model,
    measurements: Measurement,
    maps: jax.Array,
    misfits: jax.Array,
) -> fast.Proposal:
    """The proposals, with anchors that the other frames have informed."""
    brightness = _brightness(measurements)[:, None, None]

    def through(operator: Callable[[Model, jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        def one(image: jax.Array, turn: jax.Array, own: Measurement) -> jax.Array:
            return turn.conj() * combine(
                maps, operator(first._replace(measurement=own), maps * (turn * image))
            )

        return over_frames(one, images, state.turns, measurements)

    fitted = brightness * state.iterates.fitted
    covariance = temporal.local_covariance(fitted)
    doubt = (misfits * brightness.ravel() ** 2).mean() + energy(
        fitted - brightness * proposals.iterate.denoised
    ).mean()
    anchors = temporal.shrunk(brightness * proposals.anchor, covariance, _NOISE_OVER_MISFIT * doubt)
    anchors += temporal.shared_correction(
        covariance,
        jax.lax.rsqrt(1 + _FIRMNESS * proposals.weight),
        functools.partial(through, Model.normal),
        brightness * through(Model.residual, anchors / brightness),
        _HOLD * proposals.weight.mean(),
    )
    learnt = proposals.learnt._replace(warm_start=_WARM_START * proposals.learnt.warm_start)
    return proposals._replace(anchor=anchors / brightness, learnt=learnt)


def _step(
    key: jax.Array,
    state: SeriesState,
    index: jax.Array,
    measurements: Measurement,
    denoiser: Denoiser,
    settings: SeriesSettings,
    *,
    holds_coils: bool = False,
) -> SeriesState:
    first, coils = Model.of(_frame(measurements, 0), settings.margins), state.coils
    maps = first.basis.expand(coils.coefficients)

    def propose(key: jax.Array, iterate: fast.Iterate, turn: jax.Array, own: Measurement) -> PyTree:
        model = first._replace(measurement=own)
        proposal = fast.propose(key, iterate, index, model, state.coils, denoiser, settings)
        residual = model.residual(maps * (image := proposal.for_coils * turn))
        return proposal, model.misfit(residual), None if holds_coils else image.conj() * residual

    keys = jax.random.split(key, len(state.turns))
    proposals, misfits, descents = over_frames(propose, keys, state.iterates, state.turns, measurements)
    if not holds_coils:
        powers, images = _precision(measurements, misfits), proposals.for_coils * state.turns

        def mean(values: jax.Array) -> jax.Array:
            return (values * (powers / powers.sum()).reshape(-1, *[1] * (values.ndim - 1))).sum(0)

        def curvature(change: jax.Array) -> jax.Array:
            def one(image: jax.Array, own: Measurement) -> jax.Array:
                return image.conj() * first._replace(measurement=own).normal(image * change)

            return mean(over_frames(one, images, measurements))

        problem, learnt = (
            CoilProblem(mean(energy(images)), mean(descents), curvature),
            jax.tree.map(mean, proposals.learnt),
        )
        coils = fast.refit_coils(first, coils, problem, mean(misfits), learnt, settings.coil_smoothness)
    sensitivities = unit_rss(first.basis.expand(coils.coefficients))
    if settings.coupled:
        proposals = _coupled(proposals, state, first, measurements, sensitivities, misfits)

    def refit(proposal: fast.Proposal, misfit: jax.Array, turn: jax.Array, own: Measurement) -> fast.Iterate:
        return fast.refit_image(first._replace(measurement=own), sensitivities * turn, proposal, misfit)

    return SeriesState(over_frames(refit, proposals, misfits, state.turns, measurements), state.turns, coils)


def _estimate(state: SeriesState, measurements: Measurement, settings: SeriesSettings) -> Estimate:
    model = Model.of(_frame(measurements, 0), settings.margins)
    return jax.vmap(functools.partial(fast.estimate_of, model, state.coils))(
        state.iterates.fitted * state.turns
    )


def _forecast(state: SeriesState, measurements: Measurement, settings: SeriesSettings) -> jax.Array:
    model = Model.of(_frame(measurements, 0), settings.margins)
    return jax.vmap(functools.partial(fast.forecast_of, model))(state.iterates.notes)


SERIES = Sampler(_start, _step, _estimate, _with_reference, _forecast)
HELD_SERIES = SERIES._replace(step=functools.partial(_step, holds_coils=True))
"""For later windows of a long series: its start takes the coils, and its steps keep them."""


def sample_series(
    key: jax.Array, measurements: Measurement, denoiser: Denoiser, *, settings: SeriesSettings | None = None
) -> Estimate:
    """The frames at one position as a pure function, ready for `jax.jit` and for `jax.vmap` over positions.

    `measurements` are `jax.vmap(measure)` of the frames, and the estimate has their leading axis too.
    """
    return run(
        SERIES, key, measurements, denoiser, settings or SeriesSettings(steps=fast.default_steps(denoiser))
    )
