"""The first two stages of a run, `begin` and `take_steps`. The third is `finish`.

`solve` calls them in one program. `reconstruct` compiles them apart and calls `take_steps` a few times, to
move a progress bar: JAX would not store a program with a callback in its compilation cache.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.aliases import Array, PyTree
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.model import Measurement, measure, on_canvas, unit_rss
from jointdiff_jax.pipeline.methods import METHODS, MethodSettings
from jointdiff_jax.pipeline.options import Network
from jointdiff_jax.pipeline.problem import Frame, Setup, Window
from jointdiff_jax.samplers.fast import Coils
from jointdiff_jax.samplers.sampler import Estimate, Sampler, advance
from jointdiff_jax.samplers.series import frame_of, over_frames, series_sampler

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


def mix(matrix: Array, coil_images: jax.Array) -> jax.Array:
    return jnp.tensordot(matrix, coil_images, 1, precision="highest")


def sampler_for(setup: Setup, window: Window) -> Sampler:
    sampler, held = METHODS[setup.method].sampler, None
    if window.sensitivities is not None:
        maps = unit_rss(jnp.asarray(window.sensitivities))
        held = Coils.fixed(maps if window.mixing is None else unit_rss(mix(window.mixing.to_virtual, maps)))
    elif window.carry and window.carry.coefficients is not None:
        held = Coils.of(jnp.asarray(window.carry.coefficients))
    if window.is_series:
        return series_sampler(setup.couples_frames, held)
    return sampler._replace(start=functools.partial(sampler.start, coils=held)) if held else sampler


def _for_sampler(window: Window, frame: Frame, measurement: Measurement) -> Measurement:
    """In virtual coils, on the canvas."""
    fourier, zero_filled, scale = measurement
    virtual = zero_filled if window.mixing is None else mix(window.mixing.to_virtual, zero_filled)
    return on_canvas(
        Measurement(fourier, virtual, scale), dataclasses.replace(frame.encoding, fourier=fourier)
    )


def begin(setup: Setup, _: None, window: Window, controls: Controls) -> Run:
    """Scale and compress the data, and start the sampler."""
    sampler = sampler_for(setup, window)

    def measurements(frame: Frame) -> tuple[Measurement, ...]:
        """In physical coils; for the sampler's start; and for its steps."""
        physical = first = steps = measure(frame.encoding.fourier, frame.kspace)
        if frame.filled is not None:
            first = steps = measure(CartesianFourier(frame.filled[0]), frame.filled[1])
            rescaled = physical.zero_filled * (physical.scale / first.scale)
            physical = Measurement(physical.fourier, rescaled, first.scale)
            if sampler.with_reference is not None:
                steps = jax.tree.map(lambda a, b: a + _PREDICTED_WEIGHT * (b - a), physical, first)
        return physical, _for_sampler(window, frame, first), _for_sampler(window, frame, steps)

    physical, *virtual = over_frames(measurements, window.frames)
    first, steps = virtual if window.is_series else frame_of(virtual, 0)
    state = sampler.start(controls.keys[0], first, controls.settings)
    if window.reference is not None and sampler.with_reference is not None:
        reference = measure(CartesianFourier(window.reference.any(0).astype(jnp.float32)), window.reference)
        state = sampler.with_reference(state, _for_sampler(window, frame_of(window.frames, 0), reference))
    if steps.zero_filled.shape[-3] == 1 and sampler.with_noise_level is not None:
        levels = window.frames.noise_level / physical.scale
        state = sampler.with_noise_level(state, steps, levels if window.is_series else levels[0])
    return Run(physical, steps, state)


def take_steps(setup: Setup, run: Run, window: Window, controls: Controls) -> Run:
    sampler, (_, _, network, settings, first, stop) = sampler_for(setup, window), controls
    return run._replace(
        state=advance(sampler, controls.keys[1], run.state, first, stop, run.virtual, network, settings)
    )


def second_sensitivities(sampler: Sampler, run: Run, window: Window) -> jax.Array | None:
    """(frame, coil, row, column), for the physical coils. None if the scan has no room for fold-over."""
    if sampler.second_sensitivities is None or not any(window.frames.encoding.fold_over.margins):
        return None
    maps = sampler.second_sensitivities(run.state, run.virtual)
    maps = maps if window.is_series else maps[None]
    return unit_rss(
        maps if window.mixing is None else jax.vmap(mix, (None, 0))(window.mixing.to_physical, maps)
    )


def in_physical_coils(window: Window, estimate: Estimate) -> Estimate:
    """For one frame."""
    if window.mixing is None:
        return estimate
    sensitivities, coil_images = (mix(window.mixing.to_physical, coils) for coils in estimate[1:])
    if window.sensitivities is not None:  # with what the compression left out
        sensitivities = window.frames.encoding.fold_over.crop(jnp.asarray(window.sensitivities))
    return Estimate(estimate.image, unit_rss(sensitivities), coil_images)
