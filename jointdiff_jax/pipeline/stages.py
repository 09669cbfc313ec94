"""The compiled stages for one slice: begin, take some steps, finish.

The host calls `take_steps` a few times to move a progress bar. A callback from inside the loop would do the
same, but JAX never stores a program with callbacks in its compilation cache.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array, PyTree
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.fourier import CartesianFourier, Fourier
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import Measurement, energy, measure, unit_rss
from jointdiff_jax.pipeline.prepare.coils import CoilMixing
from jointdiff_jax.samplers.fold import Estimate, Sampler, advance
from jointdiff_jax.samplers.series import over_frames
from jointdiff_jax.samplers.zero_filled import ZERO_FILLED

# Of lines that a reference scan predicts. Without any, a prior can grow smooth blobs in the air that few
# coils cannot refute; with much, the kernels' errors enter the image.
_PREDICTED_WEIGHT = 0.01


class Reference(NamedTuple):
    """A separate reference scan, and the slice with a centre that its kernels predict."""

    fourier: Fourier
    kspace: Array  # (coil, row, column)
    filled_fourier: Fourier
    filled: Array  # (coil, row, column)


class SliceData(NamedTuple):
    """One slice; or frames at one position, with a leading axis on all but `coils`."""

    fourier: Fourier
    kspace: Array  # (coil, ...)
    mixing: CoilMixing
    noise_level: Array  # ()
    support: Array | None = None  # (row, column)
    reference: Reference | None = None
    coils: PyTree = None  # for frames, those that an earlier window found


class SliceResult(NamedTuple):
    image: Array  # (row, column)
    sensitivities: Array  # (coil, row, column)
    completed: Array  # (coil, row, column): the model's coil images, with the measured samples put back
    residual: Array  # (coil, ...): the samples less the model's
    misfit: Array  # (): the residual per sample
    unexplained: Array  # (): the residual's norm over the data's
    unknown_noise: Array  # (): the deviation that noise in the missing samples gives a pixel of one coil
    forecast: Array  # (row, column): the error that a guided prior expects; zeros without one
    coils: PyTree = None  # for frames, as the sampler holds them

    def at(self, index: int) -> "SliceResult":
        """One of a stack."""
        return jax.tree.map(lambda leaf: leaf[index], self)

    def cropped_to(self, shape: tuple[int, int]) -> "SliceResult":
        """Drop the room that an off-grid operator had around the matrix, and its share of the FFT's norm."""
        wide = self.image.shape[-2:]
        rows, columns = central_block(wide, shape)
        gain = math.sqrt(math.prod(shape) / math.prod(wide))
        return self._replace(
            image=self.image[..., rows, columns] * gain,
            unknown_noise=self.unknown_noise * gain,
            sensitivities=self.sensitivities[..., rows, columns],
            completed=self.completed[..., rows, columns],
            forecast=self.forecast[..., rows, columns] * gain,
        )


def _mix(matrix: Array, coil_images: jax.Array) -> jax.Array:
    return jnp.tensordot(matrix, coil_images, 1, precision="highest")


def _for_each_frame(data: SliceData) -> Callable[..., PyTree]:
    return over_frames if data.kspace.ndim == 4 else lambda function, *arguments: function(*arguments)


def _measurements(
    sampler: Sampler, data: SliceData
) -> tuple[Measurement, Measurement, Measurement, Measurement | None]:
    """That in physical coils; and in virtual ones, those of the start, the steps and a reference scan."""

    def compressed(measurement: Measurement) -> Measurement:
        return measurement._replace(zero_filled=_mix(data.mixing.to_virtual, measurement.zero_filled))

    physical = measure(data.fourier, data.kspace)
    if data.reference is None:
        return physical, compressed(physical), compressed(physical), None
    filled = compressed(measure(data.reference.filled_fourier, data.reference.filled))
    physical = Measurement(data.fourier, physical.zero_filled * (physical.scale / filled.scale), filled.scale)
    if sampler.with_reference is None:
        return physical, filled, filled, None

    def blend(measured: jax.Array, with_centre: jax.Array) -> jax.Array:
        return measured + _PREDICTED_WEIGHT * (with_centre - measured)

    fourier = CartesianFourier(blend(data.fourier.weights, filled.fourier.weights))
    virtual = Measurement(fourier, blend(compressed(physical).zero_filled, filled.zero_filled), filled.scale)
    return physical, filled, virtual, compressed(measure(data.reference.fourier, data.reference.kspace))


def begin(sampler: Sampler, data: SliceData, shared: PyTree) -> tuple[Measurement, Measurement, PyTree]:
    """The measurement in physical coils, that which the steps get, and the sampler's first state."""
    key, settings = shared
    measurements = functools.partial(_measurements, sampler)
    physical, first, virtual, reference = _for_each_frame(data)(measurements, data._replace(coils=None))
    state = sampler.start(key, first, settings, *([] if data.coils is None else [data.coils]))
    if reference is not None and sampler.with_reference is not None:
        state = sampler.with_reference(state, reference)
    return physical, virtual, state


def take_steps(sampler: Sampler, per_slice: PyTree, shared: PyTree) -> PyTree:
    virtual, state = per_slice
    key, first, stop, prior, settings = shared
    return advance(sampler, key, state, first, stop, virtual, prior, settings)


def finish(static: tuple[Sampler, bool], per_slice: PyTree, settings: PyTree) -> SliceResult:
    """`static` is the sampler, and whether to put the measured samples back."""
    sampler, completes = static
    physical, virtual, state, data = per_slice
    estimate = sampler.estimate(state, virtual, settings)
    forecast = (
        sampler.forecast(state, virtual, settings) if sampler.forecast else jnp.zeros_like(estimate.image)
    )
    result_of = functools.partial(_result, sampler, completes)
    result = _for_each_frame(data)(result_of, estimate, forecast, physical, data._replace(coils=None))
    return result._replace(coils=state.coils.coefficients) if data.kspace.ndim == 4 else result


def _result(
    sampler: Sampler,
    completes: bool,
    estimate: Estimate,
    forecast: jax.Array,
    physical: Measurement,
    data: SliceData,
) -> SliceResult:
    """Completed, the image is what a fully sampled scan's RSS would be."""
    _, kspace, mixing, noise_level, support, *_ = data
    coil_images = _mix(mixing.to_physical, estimate.coil_images)
    fourier = physical.fourier
    if sampler is ZERO_FILLED:
        coil_images, residual = physical.zero_filled, jnp.zeros_like(coil_images)
    else:
        residual = physical.residual(coil_images)
    left_over = kspace - fourier.forward(coil_images) * physical.scale
    coil_images += residual * completes
    extent = jnp.ones(())
    if support is not None and completes:
        coil_images, extent = CartesianFourier(support).normal(coil_images), support.mean()

    # The RSS of full data also holds the noise of the samples that were not measured.
    coils, noise_share = len(coil_images), jnp.maximum(fourier.coverage(2), 1e-9)
    residual_energy = energy(residual).sum(0)
    variance = jnp.median(blur(residual_energy, 2.0)[::3, ::3]) / noise_share
    variance = jnp.minimum(variance, coils * (noise_level / physical.scale) ** 2)
    floor = variance * jnp.maximum(extent - fourier.coverage(), 0) * completes
    return SliceResult(
        image=jnp.sqrt(energy(coil_images).sum(0) + floor) * physical.scale,
        sensitivities=unit_rss(_mix(mixing.to_physical, estimate.sensitivities)),
        unknown_noise=jnp.sqrt(floor / coils) * physical.scale,
        completed=coil_images * physical.scale,
        forecast=forecast * physical.scale,
        residual=left_over,
        misfit=jnp.sqrt(residual_energy.mean() / coils / noise_share) * physical.scale,
        unexplained=jnp.sqrt(residual_energy.sum() / jnp.maximum(energy(physical.zero_filled).sum(), 1e-20)),
    )
