"""From a sampler's estimate for one frame to the image of a full scan, and to the verdict's statistics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.fourier import CartesianFourier, central_spectrum, centred_fft, centred_ifft
from jointdiff_jax.physics.kernels import predict_residual
from jointdiff_jax.physics.model import Measurement, energy, quantile, root
from jointdiff_jax.pipeline.problem import Frame, Setup
from jointdiff_jax.pipeline.solve import statistics
from jointdiff_jax.pipeline.verdict import NOTICEABLE

_KERNEL_BLOCK = 48  # samples a side, from which the refinement's kernels are learnt
_MOST_TO_REFINE = 0.03  # residual over data: above it, the residual is noise and the work is wasted


class Completed(NamedTuple):
    """At the scale of the prior's images."""

    coil_images: jax.Array  # (coil, row, column)
    floor: jax.Array  # (): the power that noise in the missing samples adds to a pixel
    residual: jax.Array  # (coil, row, column): F* W (y - F z), for the sampler's coil images z
    misfit: jax.Array  # (): the residual of a sample
    unexplained: jax.Array  # (): the residual's norm over the data's

    @property
    def image(self) -> jax.Array:
        return root(energy(self.coil_images).sum(0) + self.floor)


def is_worth_refining(unexplained: Array) -> Array:
    return (unexplained > 0) & (unexplained < _MOST_TO_REFINE)


def complete(
    coil_images: jax.Array, physical: Measurement, frame: Frame, reference: Array | None, setup: Setup
) -> Completed:
    """Put the measured samples back, z + F* W (y - F z), and find the noise that a full scan would have."""
    residual, noise_share = physical.residual(coil_images), jnp.maximum(frame.encoding.coverage(2), 1e-9)
    left = jax.lax.stop_gradient(energy(residual).sum(0))
    misfit = jnp.sqrt(left.mean() / len(residual) / noise_share)
    unexplained = jax.lax.stop_gradient(
        jnp.sqrt(left.sum() / jnp.maximum(energy(physical.zero_filled).sum(), 1e-20))
    )
    if setup.is_bare:
        return Completed(coil_images, jnp.zeros(()), residual, misfit, unexplained)

    coil_images += residual
    if (lattice := setup.lattice) is not None:

        def refined(coil_images: jax.Array) -> jax.Array:
            """At very high SNR the residual is signal that smooth coils miss, and kernels can carry it on."""
            block = central_spectrum(coil_images, (_KERNEL_BLOCK,) * 2)
            if reference is not None:
                block = jnp.where(reference.any(), statistics.centre_of(reference, _KERNEL_BLOCK), block)
            return coil_images + centred_ifft(
                predict_residual(centred_fft(residual), frame.encoding.mask, block, lattice)
            )

        coil_images = jax.lax.cond(is_worth_refining(unexplained), refined, lambda same: same, coil_images)
    extent: Array | float = 1.0
    if frame.support is not None:
        coil_images, extent = CartesianFourier(frame.support).normal(coil_images), frame.support.mean()
    variance = quantile(blur(energy(residual).sum(0), 2.0)[::3, ::3], 0.5) / noise_share
    variance = jnp.minimum(variance, len(residual) * (frame.noise_level / physical.scale) ** 2)
    floor = variance * jnp.maximum(extent - frame.encoding.coverage(), 0)
    return Completed(coil_images, floor, residual, misfit, unexplained)


def assess(
    completed: Completed, spectrum: jax.Array, frame: Frame, scale: jax.Array, seen: jax.Array
) -> tuple[Array, dict[str, jax.Array]]:
    """The noise level and the statistics. `seen` marks what any frame under the same coils measured."""
    noise_level, found = frame.noise_level / scale, {"unexplained": completed.unexplained}
    if frame.encoding.is_cartesian:
        residual, mask = centred_fft(completed.residual), frame.encoding.mask
        noise_power = statistics.band_power(residual, mask)
        # A k-space filter empties the outermost samples, which otherwise show the noise best.
        is_noise = completed.unexplained < 2 * NOTICEABLE
        noise_level = jnp.maximum(noise_level, jnp.where(is_noise, jnp.sqrt(noise_power), 0))
        kspace, residual, mask = map(
            statistics.centre_of, (frame.kspace * (1 / scale), residual * mask, mask)
        )
        found["ring_residual"] = statistics.ring_residual(kspace, residual, mask, noise_power)
        found["gap_distance"] = statistics.gap_distance(spectrum, seen)
        if len(kspace) > 1:
            found["line_phase"] = statistics.line_phase(kspace, residual)
    return noise_level * scale, found | {"data_fit": completed.misfit / jnp.maximum(noise_level, 1e-20)}
