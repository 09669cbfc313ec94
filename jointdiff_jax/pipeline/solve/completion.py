"""From a sampler's estimate for one frame to the image of a full scan."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array
from jointdiff_jax.batch_choice import in_any_slice
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.fourier import (
    CartesianFourier,
    Fourier,
    central_spectrum,
    centred_fft,
    centred_ifft,
)
from jointdiff_jax.physics.kernels import predict_residual
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import Measurement, energy, quantile, root
from jointdiff_jax.pipeline.problem import Frame, Setup

_KERNEL_BLOCK = 48  # samples a side, from which the refinement's kernels are learnt
_MOST_TO_REFINE = 0.03  # residual over data: above it, the residual is noise and the work is wasted


class Completed(NamedTuple):
    """At the scale of the prior's images."""

    coil_images: jax.Array  # (coil, row, column)
    floor: jax.Array  # (): the power that noise in the missing samples adds to a pixel
    residual: jax.Array  # (coil, row, column): F* W (y - F z), for the sampler's coil images z
    misfit: jax.Array  # (): the residual of a sample
    unexplained: jax.Array  # (): the residual's norm over the data's

    def image(self, floor_factor: jax.Array | float = 1.0) -> jax.Array:
        return root(energy(self.coil_images).sum(0) + floor_factor * self.floor)


def is_worth_refining(unexplained: Array) -> Array:
    return (unexplained > 0) & (unexplained < _MOST_TO_REFINE)


def noise_floor(
    residual: jax.Array, fourier: Fourier, noise_level: Array | float, extent: Array | float = 1.0
) -> jax.Array:
    """The power that noise in the missing samples would add to a pixel of the RSS image.

    `extent` is the share of k-space that a full scan measures, and `noise_level` an upper bound.
    """
    typical = quantile(blur(energy(residual).sum(0), 2.0)[::3, ::3], 0.5)
    variance = jnp.minimum(typical / jnp.maximum(fourier.coverage(2), 1e-9), len(residual) * noise_level**2)
    return variance * jnp.maximum(extent - fourier.coverage(), 0)


def complete(
    coil_images: jax.Array, physical: Measurement, frame: Frame, reference: Array | None, setup: Setup
) -> Completed:
    """Put the measured samples back, z + F* W (y - F z), and find the noise that a full scan would have."""
    residual, noise_share = physical.residual(coil_images), jnp.maximum(frame.encoding.coverage(2), 1e-9)
    left, whole = jax.lax.stop_gradient((energy(residual).sum(0), energy(physical.zero_filled).sum()))
    misfit, unexplained = (
        jnp.sqrt(left.mean() / len(residual) / noise_share),
        jnp.sqrt(left.sum() / (whole + 1e-20)),
    )
    if setup.is_bare:
        return Completed(coil_images, jnp.zeros(()), residual, misfit, unexplained)

    coil_images += residual
    if (lattice := setup.lattice) is not None:

        def refined(coil_images: jax.Array) -> jax.Array:
            """At very high SNR the residual is signal that smooth coils miss, and kernels can carry it on."""
            block = central_spectrum(coil_images, (_KERNEL_BLOCK,) * 2)
            if reference is not None:
                centre = central_block(reference.shape, block.shape)
                block = jnp.where(reference.any(), reference[centre], block)
            missing = predict_residual(centred_fft(residual), frame.encoding.mask, block, lattice)
            return jnp.where(is_wanted, coil_images + centred_ifft(missing), coil_images)

        is_wanted = is_worth_refining(unexplained)
        coil_images = jax.lax.cond(in_any_slice(is_wanted), refined, lambda same: same, coil_images)
    extent: Array | float = 1.0
    if frame.support is not None:
        coil_images, extent = CartesianFourier(frame.support).normal(coil_images), frame.support.mean()
    floor = noise_floor(residual, frame.encoding, frame.noise_level / physical.scale, extent)
    return Completed(coil_images, floor, residual, misfit, unexplained)
