"""Coils to start from: the joint problem on the very centre of k-space, where many rounds are cheap."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.physics.foldover import extend
from jointdiff_jax.physics.fourier import CartesianFourier, centred_fft, centred_ifft
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import Measurement, energy, rss, unit_rss
from jointdiff_jax.physics.noise import offsets_from_centre
from jointdiff_jax.prior.schedule import geometric
from jointdiff_jax.samplers import least_squares as linear
from jointdiff_jax.samplers.fold import position

_SIDE = 32
_REACH = 13  # samples; coils spread the image's spectrum, so the small grid's rim must stay free
_DENSE_REACH = 6  # off the grid, gridding is right this far out, and beyond only where its weight is 1
_STAGES, _ROUNDS = 4, 8
_PENALTY_START, _PENALTY_END, _PENALTY_PER_MISFIT = 1.8e-5, 2.5e-10, 1.5e-5
# Where two layers overlap, supple coils settle on their mixture and leave stripes; stiff ones part them.
_FOLD_STIFFNESS_START, _FOLD_STIFFNESS_END = 400.0, 40.0
_COUPLING, _MOMENTUM = 0.025, 0.5


def _centre(measurement: Measurement) -> Measurement:
    """The same field of view and brightness on a small grid."""
    shape = measurement.zero_filled.shape[-2:]
    block = central_block(shape, (_SIDE, _SIDE))
    kspace = centred_fft(measurement.zero_filled)[..., *block]
    offsets = offsets_from_centre(kspace.shape)
    point = jnp.zeros(shape, jnp.complex64).at[shape[0] // 2, shape[1] // 2].set(math.sqrt(math.prod(shape)))
    weights = centred_fft(measurement.fourier.normal(point)).real[block]  # on the grid, the mask
    kept = (np.hypot(*offsets) <= _DENSE_REACH) | (jnp.abs(weights - 1) < 0.01)
    kept &= np.maximum(*map(np.abs, offsets)) <= _REACH
    # The pixels of both grids tile the same field of view, so their origins differ by part of a pixel.
    shift = sum(
        offset * ((1 - small % 2) / small - (1 - size % 2) / size) / 2
        for offset, small, size in zip(offsets, kspace.shape[-2:], shape, strict=True)
    )
    factor = np.exp(2j * np.pi * shift) * math.sqrt(kept.size / math.prod(shape))
    return Measurement(
        CartesianFourier(kept * jnp.maximum(weights, 0)),
        centred_ifft(kept * kspace * factor.astype(np.complex64)),
        measurement.scale,
    )


def _inside(size: int, margin: int) -> np.ndarray:
    """Rises from 0 at the edge to 1 beyond the reach of fold-over."""
    depth = np.minimum(np.arange(size), np.arange(size)[::-1])
    return np.minimum(depth / margin, 1, dtype=np.float32) ** 2 if margin else np.ones(size, np.float32)


def _low_pass_coils(model: linear.Model) -> jax.Array:
    measurement, margins, basis = model
    rows, columns = offsets_from_centre(measurement.zero_filled.shape)
    window = np.exp(-(rows**2 + columns**2) / 72, dtype=np.float32)
    low_pass = centred_ifft(centred_fft(measurement.zero_filled) * window)
    magnitude = rss(low_pass)
    weights = magnitude * np.outer(*map(_inside, window.shape, margins))
    solve = basis.solver(
        extend(weights * magnitude, margins, "constant"), 1e-6 * jnp.asarray(linear.ROUGHNESS)
    )
    return solve(basis.project(extend(weights * low_pass, margins, "constant")))


def first_coils(measurement: Measurement, shares: tuple[float, float]) -> jax.Array:
    """Coefficients (coil, order, order) for `Model.of(measurement, shares)`."""
    model = linear.Model.of(_centre(measurement), shares)
    coefficients = _low_pass_coils(model)
    image = model.combined(unit_rss(model.basis.expand(coefficients)))

    def stage(number: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        coefficients, image, _ = carry
        now = position(number, _STAGES)
        residual = model.residual(model.basis.expand(coefficients) * image)
        penalty = geometric(_PENALTY_START, _PENALTY_END, now) + _PENALTY_PER_MISFIT * model.misfit(residual)
        stiffness = geometric(_FOLD_STIFFNESS_START, _FOLD_STIFFNESS_END, now) if any(model.margins) else 1
        penalty *= stiffness * linear.ROUGHNESS
        preconditioner = model.basis.solver(energy(image), penalty)
        weight = _COUPLING * linear.firmness(image)

        def one_round(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            coefficients, image, before = carry
            coils, anchor = model.basis.expand(coefficients), image + _MOMENTUM * (image - before)
            fitted = anchor + linear.fit_image(model, unit_rss(coils), anchor, jnp.zeros_like(image), weight)
            problem = linear.CoilProblem.of(model, fitted, model.residual(coils * fitted))
            change = linear.fit_coils(model.basis, problem, coefficients, penalty, preconditioner)
            return coefficients + change, fitted, image

        return jax.lax.fori_loop(0, _ROUNDS, one_round, carry)

    coefficients = jax.lax.fori_loop(0, _STAGES, stage, (coefficients, image, image))[0]
    return coefficients * math.sqrt(measurement.zero_filled.size / model.measurement.zero_filled.size)
