"""The first stage of a run: from a window's samples to what its method sees, and its first state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array, PyTree
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.model import Measurement, measure, on_canvas, unit_rss
from jointdiff_jax.pipeline.problem import Frame, Window
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.samplers.method import Known, Method, frame_of, over_frames

# Of lines that a reference scan predicts. Without any, a prior can grow smooth blobs in the air that few
# coils cannot refute; with much, the kernels' errors enter the image.
_PREDICTED_WEIGHT = 0.01


class Run(NamedTuple):
    physical: Measurement  # of each frame, in the scanner's coils
    virtual: Measurement  # what the method sees
    state: PyTree


def to_virtual(window: Window, coil_images: jax.Array) -> jax.Array:
    """For (coil, ...)."""
    mixing = window.mixing
    return (
        coil_images
        if mixing is None
        else jnp.tensordot(mixing.to_virtual, coil_images, 1, precision="highest")
    )


def to_physical(window: Window, coil_images: jax.Array) -> jax.Array:
    mixing = window.mixing
    return (
        coil_images
        if mixing is None
        else jnp.tensordot(mixing.to_physical, coil_images, 1, precision="highest")
    )


def begin(window: Window, method: Method, key: jax.Array) -> Run:
    """Scale and compress the data, and start the method."""
    is_fast = isinstance(method, FastSettings)

    def seen(frame: Frame, data: Measurement) -> Measurement:
        return on_canvas(data._replace(zero_filled=to_virtual(window, data.zero_filled)), frame.operator)

    def measurements(frame: Frame) -> tuple[Measurement, Measurement, Measurement | None]:
        fourier: Any = frame.operator.inner
        physical = measure(fourier, frame.kspace)
        if frame.filled is None:
            return physical, seen(frame, physical), None
        data = filled = measure(fourier.with_mask(frame.filled[0]), frame.filled[1])
        rescaled = physical.zero_filled * (physical.scale / filled.scale)
        physical = Measurement(physical.fourier, rescaled, filled.scale)
        if is_fast:  # which fits the reference scan itself
            data = jax.tree.map(lambda a, b: a + _PREDICTED_WEIGHT * (b - a), physical, filled)
        return physical, seen(frame, data), seen(frame, filled)

    physical, *frames = over_frames(measurements, window.frames)
    frames.append(window.frames.noise_level / physical.scale)
    data, filled, noise_level = frames if is_fast else frame_of(frames, 0)

    def of_reference(kspace: jax.Array) -> Measurement:
        mask = CartesianFourier(kspace.any(0).astype(jnp.float32))
        return seen(frame_of(window.frames, 0), measure(mask, kspace))

    def of_maps(maps: jax.Array) -> jax.Array:
        return unit_rss(to_virtual(window, unit_rss(jnp.asarray(maps))))

    def each(function: Callable, values: Array | None) -> PyTree:
        return (
            None if values is None else (function if window.overlap is None else jax.vmap(function))(values)
        )

    reference, coils = each(of_reference, window.reference), each(of_maps, window.sensitivities)
    coils = window.carry.coils if coils is None and window.carry else coils
    known = Known(reference, filled, coils, noise_level, window.overlap, window.echo_times)
    return Run(physical, data, method.init(key, data, known))
