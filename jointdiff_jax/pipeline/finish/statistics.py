"""The verdict's statistics that need a reconstruction. All arrays are at the scale of the prior's images."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.fourier import centred_fft, offsets_from_centre
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import energy, quantile, root
from jointdiff_jax.physics.noise import frequencies
from jointdiff_jax.pipeline.finish.completion import Completed
from jointdiff_jax.pipeline.mending import signs
from jointdiff_jax.pipeline.problem import Frame, Window

_NOISE_BAND = (0.1, 0.2)  # cycles per pixel: past most of the signal, and before a filter sets in
_RING = (3, 12)  # samples from the centre: far above the noise, yet too many for the model to bend to
_LINES, _BEYOND_CHANCE = 33, 2.5
_SURE_PHASE = 0.03  # radians: lines whose phase is known better than this count alike
_ABOVE_SHADING, _BY_CHANCE = 0.03, 6  # cycles per pixel; and what noise gains, times the root of the pixels
_MOST_FILTERED = 0.16  # residual over data: more than this is not the noise that a filter has hidden
# The power that a sound scan's noise leaves. A prior smooths weak signal away, so some lies in the ring too.
_OF_NOISE = {"beyond_noise": ("unexplained", 2.0), "ring_beyond_noise": ("ring_residual", 0.36)}
_BETTER = 10 ** (-0.5 / 20)


def _centre_of(kspace: Array) -> jax.Array:
    return jnp.asarray(kspace)[..., *central_block(kspace.shape[-2:], (_LINES, _LINES))]


def _band_power(residual: jax.Array, mask: jax.Array) -> jax.Array:
    """The median power of the residual k-space (coil, row, column) where it should be noise alone."""
    frequency = frequencies(mask.shape)
    band = np.flatnonzero((_NOISE_BAND[0] < frequency) & (frequency < _NOISE_BAND[1]))
    return quantile(energy(residual).mean(0).ravel()[band], 0.5, mask.ravel()[band])


def _ring_residual(
    kspace: jax.Array, residual: jax.Array, mask: jax.Array, noise_power: jax.Array
) -> jax.Array:
    """The residual beyond the noise, over the data, in a ring around the centre of k-space."""
    radius = np.hypot(*offsets_from_centre(mask.shape))
    ring = mask & (_RING[0] < radius) & (radius < _RING[1])
    excess = jnp.maximum((ring * (energy(residual) - 1.1 * noise_power)).sum(), 0)
    return jnp.sqrt(excess / jnp.maximum((ring * energy(kspace)).sum(), 1e-20))


def _line_phase(kspace: jax.Array, residual: jax.Array) -> jax.Array:
    """(2,): the RMS phase between data and model of rows and of columns, beyond what noise explains."""
    model = kspace - residual
    products = residual * model.conj()
    terms, found = jnp.stack([energy(model), products.imag, energy(products)]).sum(1), []
    for axis in (2, 1):
        power, turn, spread = terms.sum(axis)
        squares, variances = (jnp.where(power > 1e-15, part / power**2, 0) for part in (turn**2, spread / 2))
        weights = (power > 1e-15) / (variances + _SURE_PHASE**2) ** 2  # or one faint line could decide
        excess = (weights * (squares - _BEYOND_CHANCE * variances)).sum() / jnp.maximum(weights.sum(), 1e-9)
        found.append(excess)
    return jnp.sqrt(jnp.maximum(jnp.stack(found), 0))


def displacement(image: jax.Array, axis: int) -> jax.Array:
    """How much better the edges that the two halves of the lines show would match if one were moved.

    A patient who moves and stays there leaves data that a complex image fits, so no residual shows that.
    """
    offsets, spectrum = np.expand_dims(np.fft.fftfreq(image.shape[axis]), 1 - axis), jnp.fft.fft2(image)
    halves = np.maximum([offsets, -offsets], 0) * np.cos(np.pi * offsets) ** 2
    edges = jnp.fft.rfft2(root(energy(jnp.fft.ifft2(spectrum * halves.astype(np.float32)))))
    edges *= np.fft.ifftshift(frequencies(image.shape) > _ABOVE_SHADING)[:, : edges.shape[-1]]
    first, second, between = jnp.fft.irfft2(
        edges[np.array([0, 1, 0])] * edges[np.array([0, 1, 1])].conj(), image.shape
    )
    gain = (between.max() - between[0, 0]) * jax.lax.rsqrt(first[0, 0] * second[0, 0] + 1e-30)
    return jnp.maximum(gain - _BY_CHANCE / image.size**0.5, 0)


def second_opinion(image: jax.Array, zero_filled: jax.Array, other: jax.Array) -> jax.Array:
    """Above 1, `image` is no nearer to another method's than zero filling is, within 0.5 dB."""
    ours, plain, whole = (jnp.linalg.norm(candidate - other) for candidate in (image, zero_filled, 0))
    return ours / jnp.maximum(jnp.maximum(_BETTER * plain, 0.01 * whole), 1e-20)


def beyond_noise(found: Mapping[str, Array]) -> dict[str, jax.Array]:
    """The residual over the data, in all and in the ring, without the share that noise explains."""
    noise = (found["unexplained"] / jnp.maximum(found["data_fit"], 1e-9)) ** 2
    return {
        name: jnp.sqrt(jnp.maximum(found.get(whole, 0) ** 2 - share * noise, 0))
        for name, (whole, share) in _OF_NOISE.items()
    }


def assess(
    completed: Completed, frame: Frame, scale: jax.Array, window: Window
) -> tuple[Array, dict[str, jax.Array], tuple[jax.Array, jax.Array]]:
    """The noise level, the statistics, the spikes, and the axis along which lines seem to be flawed."""
    completed, frame, scale = jax.lax.stop_gradient((completed, frame, scale))
    noise_level, found = frame.noise_level / scale, {"unexplained": completed.unexplained}
    spikes, axis = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    if frame.operator.is_cartesian:
        residual, mask = (
            centred_fft(completed.residual) / jnp.maximum(frame.operator.weights.max(), 1e-3),
            frame.operator.mask,
        )
        power = energy(residual).sum(0) * mask
        spikes = signs.spikes(power, energy(jnp.asarray(frame.kspace) * (1 / scale)).sum(0), mask)
        found["spikes"] = (power * spikes).sum() / (power.sum() + 1e-20)
        if len(residual) == 1:
            is_stripe = (signs.stripes(completed.coil_images[0]) > 0.5) & mask
            spikes, found["spikes"] = spikes | is_stripe, jnp.maximum(found["spikes"], is_stripe.any())
        if window.line_axes:
            excess = [signs.line_excess(power, mask, along) for along in window.line_axes]
            found["line_excess"] = jnp.stack(excess).max()
        noise_power = _band_power(residual, mask)
        # A k-space filter empties the outermost samples, which otherwise show the noise best.
        is_noise = completed.unexplained < _MOST_FILTERED
        noise_level = jnp.maximum(noise_level, jnp.where(is_noise, jnp.sqrt(noise_power), 0))
        kspace, residual, mask = map(_centre_of, (frame.kspace * (1 / scale), residual * mask, mask))
        found["ring_residual"] = _ring_residual(kspace, residual, mask, noise_power)
        if len(kspace) > 1:
            found["line_phase"] = (by_axis := _line_phase(kspace, residual)).max()
            axis = (by_axis + jnp.stack(excess)).argmax() if len(window.line_axes) > 1 else axis
    found["data_fit"] = completed.misfit / jnp.maximum(noise_level, 1e-20)
    return noise_level * scale, found | beyond_noise(found), (spikes, axis)
