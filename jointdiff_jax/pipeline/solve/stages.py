"""The three stages that take one window through one run: `begin`, `take_steps` and `finish`.

`solve` calls them in one program. `reconstruct` compiles them apart and calls `take_steps` a few times, to
move a progress bar: JAX would not store a program with a callback in its compilation cache.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.aliases import Array, PyTree
from jointdiff_jax.physics.fourier import CartesianFourier, central_spectrum
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import Measurement, measure, on_canvas, rss, unit_rss
from jointdiff_jax.pipeline.methods import METHODS, MethodSettings
from jointdiff_jax.pipeline.options import Network
from jointdiff_jax.pipeline.problem import Carry, Frame, Setup, Solution, Window
from jointdiff_jax.pipeline.solve import phase
from jointdiff_jax.pipeline.solve.completion import assess, complete
from jointdiff_jax.pipeline.solve.error_bar import Sample
from jointdiff_jax.pipeline.solve.statistics import second_opinion
from jointdiff_jax.pipeline.verdict import STATISTICS, Case, judge, judge_shared_coils
from jointdiff_jax.samplers.least_squares import combine
from jointdiff_jax.samplers.sampler import Estimate, Sampler, advance
from jointdiff_jax.samplers.series import frame_of, over_frames, series_sampler
from jointdiff_jax.samplers.tv import sample_tv

# Of lines that a reference scan predicts. Without any, a prior can grow smooth blobs in the air that few
# coils cannot refute; with much, the kernels' errors enter the image.
_PREDICTED_WEIGHT = 0.01


class Controls(NamedTuple):
    """What all slices of a batch have in common."""

    key: Array
    sample: ArrayLike  # the number of the stochastic run
    network: Network
    settings: MethodSettings
    first: ArrayLike  # the steps that `take_steps` takes
    stop: ArrayLike

    @property
    def keys(self) -> jax.Array:
        """For the start and the steps. All slices get the same, so their order changes nothing."""
        return jax.random.split(jax.random.fold_in(self.key, self.sample))


class Run(NamedTuple):
    physical: Measurement  # of each frame, in the scanner's coils
    virtual: Measurement  # what the sampler sees
    state: PyTree


def _mix(matrix: Array, coil_images: jax.Array) -> jax.Array:
    return jnp.tensordot(matrix, coil_images, 1, precision="highest")


def _is_series(window: Window) -> bool:
    return len(window.frames.kspace) > 1


def _sampler(setup: Setup, window: Window) -> Sampler:
    if not _is_series(window):
        return METHODS[setup.method].sampler
    held = window.carry and window.carry.coefficients
    return series_sampler(setup.couples_frames, None if held is None else jnp.asarray(held))


def _for_sampler(window: Window, frame: Frame, measurement: Measurement) -> Measurement:
    """In virtual coils, on the canvas."""
    if window.mixing is not None:
        measurement = measurement._replace(
            zero_filled=_mix(window.mixing.to_virtual, measurement.zero_filled)
        )
    return on_canvas(measurement, dataclasses.replace(frame.encoding, fourier=measurement.fourier))


def begin(setup: Setup, _: None, window: Window, controls: Controls) -> Run:
    """Scale and compress the data, and start the sampler."""
    sampler = _sampler(setup, window)

    def measurements(frame: Frame) -> tuple[Measurement, ...]:
        """In physical coils; for the sampler's start; and for its steps."""
        physical = first = steps = measure(frame.encoding.fourier, frame.kspace)
        if frame.filled is not None:
            first = steps = measure(CartesianFourier(frame.filled[0]), frame.filled[1])
            physical = Measurement(
                physical.fourier, physical.zero_filled * (physical.scale / first.scale), first.scale
            )
            if sampler.with_reference is not None:
                steps = jax.tree.map(lambda a, b: a + _PREDICTED_WEIGHT * (b - a), physical, first)
        return physical, _for_sampler(window, frame, first), _for_sampler(window, frame, steps)

    physical, *virtual = over_frames(measurements, window.frames)
    first, steps = virtual if _is_series(window) else frame_of(virtual, 0)
    state = sampler.start(controls.keys[0], first, controls.settings)
    if window.reference is not None and sampler.with_reference is not None:
        reference = measure(CartesianFourier(window.reference.any(0).astype(jnp.float32)), window.reference)
        state = sampler.with_reference(state, _for_sampler(window, frame_of(window.frames, 0), reference))
    return Run(physical, steps, state)


def take_steps(setup: Setup, run: Run, window: Window, controls: Controls) -> Run:
    _, _, network, settings, first, stop = controls
    state = advance(
        _sampler(setup, window), controls.keys[1], run.state, first, stop, run.virtual, network, settings
    )
    return run._replace(state=state)


def physical_estimates(setup: Setup, run: Run, window: Window, settings: MethodSettings) -> Estimate:
    """The sampler's answer for each frame, in the scanner's coils."""
    estimates = _sampler(setup, window).estimate(run.state, run.virtual, settings)
    return _in_physical_coils(
        window, estimates if _is_series(window) else jax.tree.map(lambda x: x[None], estimates)
    )


def _in_physical_coils(window: Window, estimates: Estimate) -> Estimate:
    if window.mixing is None:
        return estimates
    mix = jax.vmap(functools.partial(_mix, window.mixing.to_physical))
    return Estimate(estimates.image, unit_rss(mix(estimates.sensitivities)), mix(estimates.coil_images))


def _has_reference(frame: Frame) -> jax.Array:
    return jnp.asarray(frame.filled is not None and (frame.filled[0] > frame.encoding.weights).any())


def finish(setup: Setup, run: Run, window: Window, controls: Controls) -> tuple[Solution, Sample, Carry]:
    """Complete and judge each frame, and part its phase between image and coils."""
    method, sampler, shape = METHODS[setup.method], _sampler(setup, window), window.frames.encoding.shape
    seen = jax.vmap(lambda encoding: encoding.mask)(window.frames.encoding).any(0)
    # Off the grid, the room around the matrix is dropped, with its share of the FFT's norm.
    kept, gain = (
        (..., *central_block(shape, setup.matrix)),
        math.sqrt(math.prod(setup.matrix) / math.prod(shape)),
    )

    def conclude(
        estimate: Estimate, physical: Measurement, frame: Frame
    ) -> tuple[Solution, tuple[jax.Array, ...]]:
        completed = complete(estimate.coil_images, physical, frame, window.reference, setup)
        image, coil_images, sensitivities = (
            completed.image,
            completed.coil_images[kept],
            estimate.sensitivities[kept],
        )
        spectrum = central_spectrum(coil_images, phase.spectrum_shape(setup.matrix))
        noise_level, found = frame.noise_level, {"not_finite": jnp.mean(~jnp.isfinite(image))}
        if method.iterates:
            noise_level, more = assess(
                *jax.lax.stop_gradient((completed, spectrum, frame, physical.scale, seen))
            )
            found |= more
        if method.needs_second_opinion:
            other = jax.tree.map(
                lambda x: x[None], sample_tv(jax.lax.stop_gradient(run.virtual._replace(scale=jnp.ones(()))))
            )
            plain = setup._replace(is_bare=False, lattice=None)
            opinion = complete(
                _in_physical_coils(window, other).coil_images[0], physical, frame, None, plain
            ).image
            found["second_opinion"] = second_opinion(
                *jax.lax.stop_gradient((image, rss(physical.zero_filled), opinion))
            )
        has_signal = frame.noise_level > 0  # a prior makes something of an empty frame
        known = dict.fromkeys(STATISTICS, 0.0) | frame.statistics | found
        found = {name: jnp.where(has_signal, value, 0).astype(jnp.float32) for name, value in known.items()}
        has_reference, unit = _has_reference(frame), physical.scale * gain * has_signal
        solution = Solution(
            image=jnp.where(has_signal, image[kept] * unit, 0),
            phase=combine(sensitivities, coil_images) * phase.echo_ramp(setup.matrix, frame.echo_offset),
            sensitivities=sensitivities,
            data_fit=found["data_fit"],
            verdict=judge(Case(method, found, has_reference, has_reference & window.may_mismatch)),
            statistics=found,
            noise_level=jnp.where(has_signal, noise_level, 0),
            echo_offset=jnp.asarray(frame.echo_offset),
            gradient_delays=jnp.asarray(frame.gradient_delays),
        )
        return solution, (
            spectrum,
            unit,
            jnp.sqrt(jax.lax.stop_gradient(completed.floor) / len(coil_images)) * unit,
        )

    estimates = physical_estimates(setup, run, window, controls.settings)
    solution, (spectra, units, unknown_noise) = over_frames(conclude, estimates, run.physical, window.frames)
    solution, carry = _across_frames(
        solution, spectra, window, run.state.coils.coefficients if _is_series(window) else None
    )
    forecast = sampler.forecast(run.state, run.virtual)[kept] if sampler.forecast else jnp.zeros(setup.matrix)
    return (
        solution,
        Sample(solution.image, solution.phase, unknown_noise, forecast * units[:, None, None]),
        carry,
    )


def _across_frames(
    solution: Solution, spectra: jax.Array, window: Window, coefficients: jax.Array | None
) -> tuple[Solution, Carry]:
    """Give all coils the phase of the lead's, and mark all frames if the coils that they share are wrong.

    The `phase` that comes in is still a complex image.
    """
    sensitivities, shape = solution.sensitivities, solution.image.shape[1:]
    lead = window.lead if _is_series(window) else 0
    if window.carry is None:
        blurred = phase.blurred(spectra[lead], shape) * phase.echo_ramp(shape, solution.echo_offset[lead])
        turns = phase.turn_towards(sensitivities[lead], blurred)[
            None
        ]  # shared coils are the same in each frame
    else:
        turns = phase.turn_towards(sensitivities, window.carry.sensitivities)
    sensitivities *= turns[:, None]
    on_coils = jnp.zeros((), jnp.int32)
    if coefficients is not None:
        on_coils = judge_shared_coils(solution.verdict, jax.vmap(_has_reference)(window.frames).any())
        on_coils = on_coils if window.carry is None else jnp.where(on_coils, on_coils, window.carry.verdict)
    solution = solution._replace(
        phase=phase.angle(solution.phase * turns.conj()),
        sensitivities=sensitivities,
        verdict=jnp.where(solution.verdict, solution.verdict, on_coils * (solution.noise_level > 0)),
    )
    return solution, Carry(sensitivities[lead], coefficients, on_coils)
