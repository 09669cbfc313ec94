"""From a sampler's estimate for one frame to the image of a full scan."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array
from jointdiff_jax.control_flow import only_if
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.fourier import CartesianFourier, central_spectrum, centred_fft, centred_ifft
from jointdiff_jax.physics.kernels import predict_residual
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import Measurement, energy, quantile, root
from jointdiff_jax.physics.operator import Operator
from jointdiff_jax.pipeline.problem import Frame, Window

_KERNEL_BLOCK = 48  # samples a side, from which the refinement's kernels are learnt
_MOST_TO_REFINE = 0.03  # residual over data: above it, the residual is noise and the work is wasted


class Completed(NamedTuple):
    """At the scale of the prior's images."""

    coil_images: jax.Array  # (coil, row, column)
    floor: jax.Array  # (): the power that noise in the missing samples adds to a pixel
    residual: jax.Array  # (coil, row, column): F* W (y - F z), for the sampler's coil images z
    misfit: jax.Array  # (): the residual of a sample
    unexplained: jax.Array  # (): the residual's norm over the data's

    def image(self) -> jax.Array:
        return root(energy(self.coil_images).sum(0) + self.floor)


def is_worth_refining(unexplained: Any) -> Any:
    return (unexplained > 0) & (unexplained < _MOST_TO_REFINE)


def noise_floor(
    residual: jax.Array, fourier: Operator, noise_level: Array | float, extent: Array | float = 1.0
) -> jax.Array:
    """The power that noise in the missing samples would add to a pixel of the RSS image.

    `extent` is the share of k-space that a full scan measures, and `noise_level` an upper bound.
    """
    typical = quantile(blur(energy(residual).sum(0), 2.0)[::3, ::3], 0.5)
    variance = jnp.minimum(typical / jnp.maximum(fourier.coverage(2), 1e-9), len(residual) * noise_level**2)
    return variance * jnp.maximum(extent - fourier.coverage(), 0)


def complete(coil_images: jax.Array, physical: Measurement, frame: Frame, window: Window) -> Completed:
    """Put the measured samples back, z + F* W (y - F z), and find the noise that a full scan would have."""
    residual, noise_share = physical.residual(coil_images), jnp.maximum(frame.operator.coverage(2), 1e-9)
    left, whole = jax.lax.stop_gradient((energy(residual).sum(0), energy(physical.zero_filled).sum()))
    misfit, unexplained = (
        jnp.sqrt(left.mean() / len(residual) / noise_share),
        jnp.sqrt(left.sum() / (whole + 1e-20)),
    )
    if window.is_bare:
        return Completed(coil_images, jnp.zeros(()), residual, misfit, unexplained)

    coil_images += residual
    if (lattice := window.lattice) is not None:

        def refined() -> jax.Array:
            """At very high SNR the residual is signal that smooth coils miss, and kernels can carry it on."""
            block = central_spectrum(coil_images, (_KERNEL_BLOCK,) * 2)
            if (reference := window.reference) is not None:
                centre = central_block(reference.shape, block.shape)
                block = jnp.where(reference.any(), reference[centre], block)
            missing = predict_residual(centred_fft(residual), frame.operator.mask, block, lattice)
            return coil_images + centred_ifft(missing)

        coil_images = only_if(is_worth_refining(unexplained), refined, coil_images)
    extent: Array | float = 1.0
    if frame.support is not None:
        coil_images, extent = CartesianFourier(frame.support).normal(coil_images), frame.support.mean()
    floor = noise_floor(residual, frame.operator, frame.noise_level / physical.scale, extent)
    if (
        window.overlap is not None
    ):  # in a full scan of them all, each band has the noise of that many averages
        floor /= len(window.overlap.kernels)
    return Completed(coil_images, floor, residual, misfit, unexplained)
