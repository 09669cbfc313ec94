"""Each frame's image, phase, coils and verdict."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.physics.fourier import central_spectrum
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import Measurement, energy, root, rss, unit_rss
from jointdiff_jax.pipeline.finish import phase, statistics
from jointdiff_jax.pipeline.finish.completion import complete
from jointdiff_jax.pipeline.finish.evidence import Traces, evidence_of
from jointdiff_jax.pipeline.finish.samples import noise_without_amplification
from jointdiff_jax.pipeline.problem import MENDED, Carry, Frame, Solution, Window
from jointdiff_jax.pipeline.stages import Run, to_physical
from jointdiff_jax.pipeline.verdict import (
    SPIKES_TO_MEND,
    STATISTICS,
    Symptoms,
    judge,
    judge_shared_coils,
    suspects_lines,
    with_shared_cause,
)
from jointdiff_jax.prior.critic import Critic, Evidence, critique
from jointdiff_jax.samplers.fast import FastSettings, maps_of_each, relative_scales, second_sensitivities
from jointdiff_jax.samplers.least_squares import combine
from jointdiff_jax.samplers.method import Estimate, Method, as_stack, frame_of, over_frames
from jointdiff_jax.samplers.tv import sample_tv


class Signs(NamedTuple):
    """Of flaws that can be mended, for each frame."""

    spikes: jax.Array  # (frame, row, column)
    has_spikes: jax.Array  # enough to matter
    in_lines: jax.Array
    axis: jax.Array  # along which the lines that seem flawed follow each other

    def any(self) -> jax.Array:
        return (self.has_spikes | self.in_lines).any()


class Outcome(NamedTuple):
    solution: Solution
    carry: Carry
    signs: Signs
    coil_images: jax.Array  # (frame, coil, row, column), in the units of the input, with the echo centred
    misfit: jax.Array  # (frame,): the square of `data_fit`, with the gradient that training needs


def _has_reference(window: Window, frame: Frame) -> jax.Array:
    """Given maps count as one: they spare the scan its centre, and may not match it."""
    is_filled = frame.filled is not None and (frame.filled[0] > frame.operator.weights).any()
    is_for_mixture = window.overlap is not None and window.reference is not None
    return jnp.asarray(window.sensitivities is not None or is_for_mixture or is_filled)


def _second_opinion(image: jax.Array, run: Run, window: Window) -> jax.Array:
    """By the image of `tv`, for a lone frame."""
    physical, frame = frame_of((run.physical, window.frames), 0)
    coil_images = to_physical(window, sample_tv(run.virtual._replace(scale=jnp.ones(()))).coil_images)
    other = complete(coil_images, physical, frame, dataclasses.replace(window, is_bare=False, lattice=None))
    return statistics.second_opinion(image, rss(physical.zero_filled), other.image())


def finish(run: Run, window: Window, method: Method, critic: Critic) -> tuple[Outcome, Evidence | None]:
    canvas, is_fast = window.frames.operator, isinstance(method, FastSettings)
    shape = canvas.shape
    # Off the grid, the room around the matrix is dropped, with its share of the FFT's norm.
    kept = ..., *central_block(shape, window.matrix)
    units = run.physical.scale * math.sqrt(math.prod(window.matrix) / math.prod(shape))

    def conclude(
        estimate: Estimate,
        physical: Measurement,
        frame: Frame,
        unit: jax.Array,
        given: jax.Array | None,
        traces: Traces | None,
    ) -> tuple:
        """The solution's `phase` is still a complex image."""
        _, sensitivities, coil_images = estimate
        completed = complete(to_physical(window, coil_images), physical, frame, window)
        if window.mixing is not None:  # given maps come back with what the compression left out
            sensitivities = unit_rss(
                to_physical(window, sensitivities) if given is None else canvas.crop(given)
            )
        coil_images, sensitivities = completed.coil_images[kept], sensitivities[kept]
        spectrum = central_spectrum(coil_images, phase.spectrum_shape(window.matrix))
        combined = combine(sensitivities, coil_images)
        noise_level, found = frame.noise_level, dict.fromkeys(STATISTICS, 0.0) | frame.statistics
        found["not_finite"] = jnp.mean(~jnp.isfinite(image := completed.image()))
        spikes, axis = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
        if method.iterates:
            noise_level, more, (spikes, axis) = statistics.assess(completed, frame, physical.scale, window)
            found |= more
            if axes := window.line_axes or (0, 1) * (canvas.is_cartesian and len(coil_images) == 1):
                still = jax.lax.stop_gradient(combined)
                found["displacement"] = jnp.stack(
                    [statistics.displacement(still, axis) for axis in axes]
                ).max()
        if method.needs_second_opinion:
            found["second_opinion"] = _second_opinion(image, *jax.lax.stop_gradient((run, window)))
        has_signal, has_reference = frame.noise_level > 0, _has_reference(window, frame)
        evidence = error_bar = doubtful = None
        if traces is not None:
            setting = (
                2 * has_reference,
                2 * canvas.is_cartesian,
                2 * has_help,
                method.steps / 8,
                2 * getattr(method, "temperature", 0),
            )
            evidence = evidence_of(completed, physical.zero_filled, traces, found, setting)
            error, odds = (values[kept] for values in critique(critic, evidence))
            # What the scan's own noise would hide is no structure. Without this, slices of air are marked.
            odds = jnp.where(error * physical.scale > frame.noise_level, odds, -jnp.abs(odds))
            error_bar, doubtful = error * critic["coverage"] * has_signal * unit, (odds > 0) & has_signal
            found["false_structure"] = odds.max()
        numbers = {name: jnp.where(has_signal, jax.lax.stop_gradient(found[name]), 0) for name in found}
        case = Symptoms(method, numbers, has_reference, frame.operator.is_cartesian)
        in_lines = suspects_lines(case) & bool(window.line_axes)
        signs = Signs(spikes, numbers["spikes"] > SPIKES_TO_MEND, in_lines, axis)
        ghost = jnp.asarray(frame.ghost) * (numbers["ghost"] == 0)
        solution = Solution(
            image=jnp.where(has_signal, image[kept] * unit, 0),  # a prior makes something of an empty frame
            phase=combined * phase.echo_ramp(window.matrix, frame.echo_offset),
            sensitivities=sensitivities,
            data_fit=numbers["data_fit"],
            verdict=judge(case),
            statistics=numbers,
            noise_level=jnp.where(has_signal, noise_level / frame.operator.inner.gain, 0),
            echo_offset=jnp.asarray(frame.echo_offset),
            gradient_delays=jnp.asarray(frame.gradient_delays),
            error_bar=error_bar,
            doubtful=doubtful,
            dropped=jnp.zeros(shape, bool) if frame.operator.is_cartesian else None,
            mended=dict.fromkeys(MENDED, jnp.zeros(())) | {"ghost_phase": ghost[0], "ghost_delay": ghost[1]},
        )
        if frame.noise_colour is not None:  # which `pool` holds the replicas against
            plain = noise_without_amplification(frame, sensitivities, window.matrix)
            solution = solution._replace(noise_std=plain)
        power = energy(completed.residual).mean()
        misfit = numbers["data_fit"] ** 2 * power / jax.lax.stop_gradient(power + 1e-15)
        return solution, spectrum, evidence, signs, coil_images * unit, misfit

    estimates, physical, given = method.estimate(run.state, run.virtual), run.physical, window.sensitivities
    if window.overlap is not None:  # each image is finished with the data that the others leave
        scales = relative_scales(physical)[:, None, None, None]
        images = jax.vmap(functools.partial(to_physical, window))(estimates.coil_images) * scales
        physical = physical._replace(
            zero_filled=physical.zero_filled - window.overlap.of_others(images) / scales
        )
    given = None if given is None else jnp.broadcast_to(given, (len(units), *given.shape[-3:]))
    traces = (
        Traces(run.state.iterates, run.virtual, maps_of_each(run.state, run.virtual)) if is_fast else None
    )
    has_help = window.basis is not None or (getattr(method, "coupled", False) and len(units) > 1)
    solution, spectra, evidence, signs, coil_images, misfits = over_frames(
        conclude, estimates if is_fast else as_stack(estimates), physical, window.frames, units, given, traces
    )
    solution = solution._replace(zero_filled=rss(run.physical.zero_filled)[kept] * units[:, None, None])
    if window.overlap is not None and window.basis is None:  # bands have coils of their own
        alone = jax.vmap(lambda one, own: _across_frames(as_stack(one), own[None], run, window))(
            solution, spectra
        )
        solution, carry = jax.tree.map(lambda leaf: leaf[:, 0], alone[0]), frame_of(alone[1], 0)
        own = solution.verdict  # a doubt about one band is about signal that may belong to another
        solution = solution._replace(verdict=jnp.where(own > 0, own, own.max()))
    else:
        solution, carry = _across_frames(solution, spectra, run, window)
    if any(canvas.margins):
        maps = jax.vmap(functools.partial(to_physical, window))(second_sensitivities(run.state, run.virtual))
        solution = solution._replace(second_sensitivities=unit_rss(maps))
    solution = solution if window.basis is None else _in_frames(solution, window)
    return Outcome(solution, carry, signs, coil_images, misfits), evidence


def _in_frames(images: Solution, window: Window) -> Solution:
    """From the images of a basis. All else is that of the likest image, but a mark on any holds for all."""
    assert window.basis is not None
    factors, unit = jnp.asarray(window.basis.from_images), images.image.max() + 1e-30
    frames = jnp.tensordot(factors, images.image / unit * jnp.exp(1j * images.phase), 1, precision="highest")
    level = (jnp.minimum(window.basis.noise_gains * images.data_fit, 1) * images.noise_level).min()
    pixels = math.prod(window.matrix) / math.prod(window.frames.operator.shape)
    floor = level * math.sqrt(images.sensitivities.shape[1] * pixels)
    floors, verdicts = (jnp.full(len(images.verdict), value) for value in (floor, images.verdict.max()))
    solution = frame_of(images._replace(verdict=verdicts, noise_floor=floors), jnp.abs(factors).argmax(1))
    return solution._replace(
        image=unit * root(energy(frames) + (floor / unit) ** 2), phase=phase.angle(frames)
    )


def _across_frames(
    solution: Solution, spectra: jax.Array, run: Run, window: Window
) -> tuple[Solution, Carry]:
    """Give all coils the phase of the lead's, and mark all frames if the coils that they share are wrong."""
    are_shared, shape = len(spectra) > 1, solution.image.shape[1:]
    lead = window.lead if are_shared else 0
    if window.carry is None:
        reference = phase.blurred(spectra[lead], shape) * phase.echo_ramp(shape, solution.echo_offset[lead])
    else:
        reference = jnp.asarray(window.carry.sensitivities)
    turn = phase.turn_towards(solution.sensitivities[lead], reference)  # shared coils are alike in each frame
    turn = turn if window.sensitivities is None else jnp.ones(())
    on_coils, coils = jnp.zeros((), jnp.int32), None
    if are_shared:
        has_reference = jax.vmap(lambda frame: _has_reference(window, frame))(window.frames).any()
        on_coils = judge_shared_coils(solution.verdict, has_reference)
        on_coils = on_coils if window.carry is None else jnp.where(on_coils, on_coils, window.carry.verdict)
        coils = run.state.coils.maps(run.virtual)
    solution = solution._replace(
        phase=phase.angle(solution.phase * turn.conj()),
        sensitivities=solution.sensitivities * turn,
        verdict=with_shared_cause(solution.verdict, on_coils * (solution.noise_level > 0)),
    )
    return solution, Carry(solution.sensitivities[lead], coils, on_coils)
