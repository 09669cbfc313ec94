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
from jointdiff_jax.physics.model import Measurement, energy, phasor
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers import fast, temporal
from jointdiff_jax.samplers import least_squares as linear
from jointdiff_jax.samplers.first_coils import first_coils
from jointdiff_jax.samplers.least_squares import CoilProblem, Data
from jointdiff_jax.samplers.sampler import Estimate, Sampler, run

_PHASE_WIDTH = 1 / 6  # of the field of view
_NOISE_OVER_MISFIT = 0.4  # more gives a higher PSNR, and takes contrast from a change in one frame
_PRECISION, _WEIGHT, _WARM_START = 10.0, 0.25, 0.7  # factors in the shared correction, and after it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SeriesSettings(fast.FastSettings):
    """With `coupled` false, the frames share only their coils."""

    coupled: bool = dataclasses.field(default=True, metadata={"static": True})


class SeriesState(NamedTuple):
    iterates: fast.Iterate  # with a leading frame axis
    phases: jax.Array  # (frame, canvas row, canvas column): smooth phase factors, which the priors are spared
    coils: fast.Coils


def frame_of(stack: PyTree, index: int | jax.Array) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], stack)


def over_frames(function: Callable[..., PyTree], *stacks: PyTree) -> PyTree:
    """`vmap`, but in turn on a CPU, whose cache holds about one frame."""
    if len(jax.tree.leaves(stacks)[0]) == 1:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*frame_of(stacks, 0)))
    one = jax.jit(lambda frame: function(*frame))  # traced once for both kinds of platform
    return jax.lax.platform_dependent(stacks, cpu=functools.partial(jax.lax.map, one), default=jax.vmap(one))


def _brightness(frames: Data) -> jax.Array:
    """(frame,): each frame has a scale of its own, and this takes it to a common one."""
    has_signal = frames.zero_filled.any((1, 2, 3))
    scales = frames.scale * has_signal
    return jnp.maximum(scales / jnp.where(has_signal.any(), scales.max(), 1), 1e-6)


def _for_first_coils(frames: Data) -> Data:
    """The strongest frame. Off the grid, few spokes show too little, so there it is the frames' mean."""
    images = frames.zero_filled
    best = frame_of(frames, jnp.argmax(energy(images).sum((1, 2, 3)) * _brightness(frames) ** 2))
    if best.fourier.is_cartesian:
        return best
    overlaps = (images.conj() * best.zero_filled).sum((1, 2, 3), keepdims=True)
    return best._replace(zero_filled=(images * phasor(overlaps)).mean(0))


def _start(
    key: jax.Array, frames: Data, settings: fast.FastSettings, *, coils: fast.Coils | None
) -> SeriesState:
    coils = coils or fast.Coils.of(first_coils(_for_first_coils(frames)))
    sensitivities = fast.sensitivities_of(frames, coils)

    def start(frame: Data) -> tuple[fast.Iterate, jax.Array]:
        image = linear.first_image(frame, sensitivities)
        phase = phasor(blur(image, _PHASE_WIDTH * max(frame.fourier.shape)))
        return fast.first_iterate(frame, sensitivities * phase, image * phase.conj(), settings), phase

    iterates, phases = over_frames(start, frames)
    return SeriesState(iterates, phases, coils)


def _coupled(
    proposals: fast.Proposal, state: SeriesState, frames: Data, maps: jax.Array, misfits: jax.Array
) -> fast.Proposal:
    """The proposals, with centres that the other frames have informed: see `temporal`."""
    brightness = _brightness(frames)[:, None, None]

    def through(operator: Callable[[Data, jax.Array], jax.Array], images: jax.Array) -> jax.Array:
        def one(image: jax.Array, phase: jax.Array, frame: Data) -> jax.Array:
            return phase.conj() * linear.combine(maps, operator(frame, maps * (phase * image)))

        return over_frames(one, images, state.phases, frames)

    fitted = brightness * state.iterates.fitted
    covariance = temporal.local_covariance(fitted)
    variance = (misfits * brightness.ravel() ** 2).mean()
    variance += energy(fitted - brightness * proposals.iterate.denoised).mean()
    centres = temporal.shrunk(brightness * proposals.centre, covariance, _NOISE_OVER_MISFIT * variance)
    centres += temporal.shared_correction(
        covariance,
        jax.lax.rsqrt(1 + _PRECISION * proposals.weight),
        functools.partial(through, lambda frame, coil_images: frame.fourier.normal(coil_images)),
        brightness * through(Measurement.residual, centres / brightness),
        _WEIGHT * proposals.weight.mean(),
    )
    learnt = proposals.learnt._replace(warm_start=_WARM_START * proposals.learnt.warm_start)
    return proposals._replace(centre=centres / brightness, learnt=learnt)


def _step(
    key: jax.Array,
    state: SeriesState,
    index: jax.Array,
    frames: Data,
    denoiser: Denoiser,
    settings: fast.FastSettings,
    *,
    coupled: bool,
    holds_coils: bool,
) -> SeriesState:
    """As `fast_step`, with the coils fitted to sum_f D_f / misfit_f: a noisy frame must not spoil them."""
    coils = state.coils
    maps = coils.maps(frames)

    def propose(key: jax.Array, iterate: fast.Iterate, phase: jax.Array, frame: Data) -> PyTree:
        proposal = fast.propose(key, iterate, index, frame, state.coils, denoiser, settings)
        image = fast.over_norm(proposal.for_coils * phase, maps, proposal.learnt)
        residual, proposal = frame.residual(maps * image), proposal._replace(for_coils=image)
        return proposal, linear.misfit_of(frame, residual), None if holds_coils else image.conj() * residual

    keys = jax.random.split(key, len(state.phases))
    proposals, misfits, descents = over_frames(propose, keys, state.iterates, state.phases, frames)
    if not holds_coils:
        shares = jnp.where(frames.zero_filled.any((1, 2, 3)), 1 / jnp.maximum(misfits, 1e-12), 1e-12)
        images = proposals.for_coils

        def mean(values: jax.Array) -> jax.Array:
            return (values * (shares / shares.sum()).reshape(-1, *[1] * (values.ndim - 1))).sum(0)

        def curvature(change: jax.Array) -> jax.Array:
            def one(image: jax.Array, frame: Data) -> jax.Array:
                return image.conj() * frame.fourier.normal(image * change)

            return mean(over_frames(one, images, frames))

        problem = CoilProblem(mean(energy(images)), mean(descents), curvature)
        learnt = jax.tree.map(mean, proposals.learnt)
        coils = fast.refit_coils(frames, coils, problem, mean(misfits), learnt, settings.coil_smoothness)
    sensitivities = fast.sensitivities_of(frames, coils)
    if coupled:
        proposals = _coupled(proposals, state, frames, sensitivities, misfits)

    def refit(proposal: fast.Proposal, misfit: jax.Array, phase: jax.Array, frame: Data) -> fast.Iterate:
        return fast.refit_image(frame, sensitivities * phase, proposal, misfit)

    iterates = over_frames(refit, proposals, misfits, state.phases, frames)
    return fast.relaxed(state, SeriesState(iterates, state.phases, coils), settings)


def _estimate(state: SeriesState, frames: Data, settings: fast.FastSettings) -> Estimate:
    return jax.vmap(fast.estimate_of, (0, None, 0))(frames, state.coils, state.iterates.fitted * state.phases)


def _second_sensitivities(state: SeriesState, frames: Data) -> jax.Array:
    return jax.vmap(fast.second_sensitivities_of, (0, None, 0))(frames, state.coils, state.iterates.fitted)


def series_sampler(coupled: bool, coils: fast.Coils | None = None) -> Sampler:
    """Given `coils`, as the later windows of a long series are, it holds them fixed."""
    return Sampler(
        functools.partial(_start, coils=coils),
        functools.partial(_step, coupled=coupled, holds_coils=coils is not None),
        _estimate,
        fast.with_reference,
        lambda state, frames: jax.vmap(fast.forecast_of)(frames, state.iterates.hidden),
        _second_sensitivities,
        lambda state, frames: jax.vmap(fast.floor_factor_of)(frames, state.iterates),
        lambda state, *known: state._replace(
            iterates=jax.vmap(fast.with_noise_level)(state.iterates, *known)
        ),
    )


def sample_series(
    key: jax.Array, measurements: Measurement, denoiser: Denoiser, *, settings: SeriesSettings | None = None
) -> Estimate:
    """The bare sampler for the frames at one position, as a pure function.

    `measurements` are `jax.vmap(measure)` of the frames, and the estimate has their leading axis too.
    """
    settings = settings or SeriesSettings(steps=fast.default_steps(denoiser))
    frames = jax.vmap(functools.partial(fast.with_margins, settings=settings))(measurements)
    return run(series_sampler(settings.coupled), key, frames, denoiser, settings)
