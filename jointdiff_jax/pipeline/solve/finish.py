"""The last stage of a run: from the sampler's state to each frame's image, phase, coils and verdict."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.physics.fourier import central_spectrum
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import Measurement, rss
from jointdiff_jax.pipeline.methods import METHODS
from jointdiff_jax.pipeline.problem import MENDED, Carry, Frame, Setup, Solution, Window
from jointdiff_jax.pipeline.solve import phase, statistics
from jointdiff_jax.pipeline.solve.completion import complete
from jointdiff_jax.pipeline.solve.error_bar import Sample
from jointdiff_jax.pipeline.solve.stages import (
    Controls,
    Run,
    begin,
    in_physical_coils,
    sampler_for,
    second_sensitivities,
    take_steps,
)
from jointdiff_jax.pipeline.verdict import (
    SPIKES_TO_MEND,
    STATISTICS,
    Case,
    judge,
    judge_shared_coils,
    suspects_lines,
    with_shared_cause,
)
from jointdiff_jax.samplers.least_squares import combine
from jointdiff_jax.samplers.sampler import Estimate
from jointdiff_jax.samplers.series import frame_of, over_frames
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
    sample: Sample
    carry: Carry
    signs: Signs
    coil_images: jax.Array  # (frame, coil, row, column), in the units of the input, with the echo centred

    def without_coil_images(self) -> tuple[Solution, Sample, Carry, jax.Array]:
        """Only a loss and mending need those. The last says whether there is a sign of a flaw."""
        return self.solution, self.sample, self.carry, self.signs.any()


def _has_reference(window: Window, frame: Frame) -> jax.Array:
    """Given maps count as one: they spare the scan its centre, and may not match it."""
    is_filled = frame.filled is not None and (frame.filled[0] > frame.encoding.weights).any()
    return jnp.asarray(window.sensitivities is not None or is_filled)


def _second_opinion(image: jax.Array, setup: Setup, run: Run, window: Window) -> jax.Array:
    """By the image of `tv`, for a lone frame."""
    physical, frame = frame_of((run.physical, window.frames), 0)
    estimate = in_physical_coils(window, sample_tv(run.virtual._replace(scale=jnp.ones(()))))
    other = complete(estimate.coil_images, physical, frame, None, setup._replace(is_bare=False, lattice=None))
    return statistics.second_opinion(image, rss(physical.zero_filled), other.image())


def finish(setup: Setup, run: Run, window: Window, controls: Controls) -> tuple:
    return outcome_of(setup, run, window, controls).without_coil_images()


def run_once(setup: Setup, window: Window, controls: Controls) -> Outcome:
    """The three stages in turn."""
    run = take_steps(setup, begin(setup, None, window, controls), window, controls)
    return outcome_of(setup, run, window, controls)


def outcome_of(setup: Setup, run: Run, window: Window, controls: Controls) -> Outcome:
    method, sampler, shape = METHODS[setup.method], sampler_for(setup, window), window.frames.encoding.shape
    seen = jax.vmap(lambda encoding: encoding.mask)(window.frames.encoding).any(0)
    # Off the grid, the room around the matrix is dropped, with its share of the FFT's norm.
    kept = ..., *central_block(shape, setup.matrix)
    units = run.physical.scale * math.sqrt(math.prod(setup.matrix) / math.prod(shape))

    def conclude(
        estimate: Estimate, floor_factor: jax.Array, physical: Measurement, frame: Frame, unit: jax.Array
    ) -> tuple:
        """The solution's `phase` is still a complex image."""
        estimate = in_physical_coils(window, estimate)
        completed = complete(estimate.coil_images, physical, frame, window.reference, setup)
        coil_images, sensitivities = completed.coil_images[kept], estimate.sensitivities[kept]
        spectrum = central_spectrum(coil_images, phase.spectrum_shape(setup.matrix))
        noise_level, found = frame.noise_level, dict.fromkeys(STATISTICS, 0.0) | frame.statistics
        found["not_finite"] = jnp.mean(~jnp.isfinite(image := completed.image(floor_factor)))
        spikes, axis = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
        if method.iterates:
            noise_level, more, (spikes, axis) = statistics.assess(
                completed, spectrum, frame, physical.scale, seen, setup
            )
            found |= more
        if method.needs_second_opinion:
            found["second_opinion"] = _second_opinion(image, setup, *jax.lax.stop_gradient((run, window)))
        has_signal, has_reference = frame.noise_level > 0, _has_reference(window, frame)
        may_mismatch = has_reference & window.may_mismatch
        numbers = {name: jnp.where(has_signal, jax.lax.stop_gradient(found[name]), 0) for name in found}
        case = Case(method, numbers, has_reference, may_mismatch, frame.encoding.is_cartesian)
        in_lines = suspects_lines(case, controls.settings.steps) & bool(setup.line_axes)
        signs = Signs(spikes, numbers["spikes"] > SPIKES_TO_MEND, in_lines, axis)
        ghost = jnp.asarray(frame.ghost) * (numbers["ghost"] == 0)
        solution = Solution(
            image=jnp.where(has_signal, image[kept] * unit, 0),  # a prior makes something of an empty frame
            phase=combine(sensitivities, coil_images) * phase.echo_ramp(setup.matrix, frame.echo_offset),
            sensitivities=sensitivities,
            data_fit=numbers["data_fit"],
            verdict=judge(case),
            statistics=numbers,
            noise_level=jnp.where(has_signal, noise_level, 0),
            echo_offset=jnp.asarray(frame.echo_offset),
            gradient_delays=jnp.asarray(frame.gradient_delays),
            zero_filled=rss(physical.zero_filled)[kept] * unit,
            dropped=jnp.zeros(shape, bool) if frame.encoding.is_cartesian else None,
            mended=dict.fromkeys(MENDED, jnp.zeros(())) | {"ghost_phase": ghost[0], "ghost_delay": ghost[1]},
        )
        unknown_noise = jnp.sqrt(jax.lax.stop_gradient(completed.floor) / len(coil_images))
        return solution, spectrum, unknown_noise, signs, coil_images * unit

    estimates = sampler.estimate(run.state, run.virtual, controls.settings)
    factors = sampler.floor_factor(run.state, run.virtual) if sampler.floor_factor else jnp.ones(())
    found = (
        (estimates, factors) if window.is_series else jax.tree.map(lambda x: x[None], (estimates, factors))
    )
    solution, spectra, unknown_noise, signs, coil_images = over_frames(
        conclude, *found, run.physical, window.frames, units
    )
    solution, carry = _across_frames(solution, spectra, run, window)
    solution = solution._replace(second_sensitivities=second_sensitivities(sampler, run, window))
    forecast = sampler.forecast(run.state, run.virtual)[kept] if sampler.forecast else jnp.zeros(setup.matrix)
    units = (units * (solution.noise_level > 0))[:, None, None]
    sample = Sample(solution.image, solution.phase, unknown_noise[:, None, None] * units, forecast * units)
    return Outcome(solution, sample, carry, signs, coil_images)


def _across_frames(
    solution: Solution, spectra: jax.Array, run: Run, window: Window
) -> tuple[Solution, Carry]:
    """Give all coils the phase of the lead's, and mark all frames if the coils that they share are wrong."""
    lead, shape = window.lead if window.is_series else 0, solution.image.shape[1:]
    if window.carry is None:
        reference = phase.blurred(spectra[lead], shape) * phase.echo_ramp(shape, solution.echo_offset[lead])
    else:
        reference = jnp.asarray(window.carry.sensitivities)
    turn = phase.turn_towards(solution.sensitivities[lead], reference)  # shared coils are alike in each frame
    turn = turn if window.sensitivities is None else jnp.ones(())
    on_coils, coefficients = jnp.zeros((), jnp.int32), None
    if window.is_series:
        has_reference = jax.vmap(lambda frame: _has_reference(window, frame))(window.frames).any()
        on_coils = judge_shared_coils(solution.verdict, has_reference)
        on_coils = on_coils if window.carry is None else jnp.where(on_coils, on_coils, window.carry.verdict)
        coefficients = run.state.coils.coefficients
    solution = solution._replace(
        phase=phase.angle(solution.phase * turn.conj()),
        sensitivities=solution.sensitivities * turn,
        verdict=with_shared_cause(solution.verdict, on_coils * (solution.noise_level > 0)),
    )
    return solution, Carry(solution.sensitivities[lead], coefficients, on_coils)
