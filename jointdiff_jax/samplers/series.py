"""`fast` with a prior over time: near any place the frames are Gaussian, with the images' own covariance.

Images are (frame, row, column). A field of matrices is (cell row, cell column, frame, frame).
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import static
from jointdiff_jax.linear_algebra import LinearMap, conjugate_gradient, inverse, matmul
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.model import Measurement, energy
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers.fast import FastSettings, FastState, relative_scales, sample_frames
from jointdiff_jax.samplers.least_squares import Data, combine
from jointdiff_jax.samplers.method import Estimate, Situation, over_frames
from jointdiff_jax.samplers.proposal import Proposal

_CELL, _POOLING = 8, 0.8  # pixels, and cells over which the covariance is blurred
_SMOOTH_SHARE = 0.8  # of an image's smooth part, which the centre of k-space gives each frame anyway
_INDEPENDENT = 0.1  # of a frame's error, beside what it shares with the others
_ITERATIONS = 3
_NOISE_OVER_MISFIT = 0.4  # more gives a higher PSNR, and takes contrast from a change in one frame
_PRECISION, _WEIGHT, _WARM_START = 10.0, 0.25, 0.7  # factors in the shared correction, and after it


def _cells(images: jax.Array) -> jax.Array:
    """(cell row, cell column, frame, pixel)"""
    frames, rows, columns = images.shape
    padded = jnp.pad(images, ((0, 0), (0, -rows % _CELL), (0, -columns % _CELL)), mode="edge")
    cells = padded.reshape(frames, -(-rows // _CELL), _CELL, -1, _CELL).transpose(1, 3, 0, 2, 4)
    return cells.reshape(*cells.shape[:3], -1)


def apply(matrices: jax.Array, images: jax.Array) -> jax.Array:
    down, across, frames, _ = matrices.shape
    cells = matmul(matrices, _cells(images)).reshape(down, across, frames, _CELL, _CELL)
    return cells.transpose(2, 0, 3, 1, 4).reshape(frames, down * _CELL, -1)[
        :, : images.shape[1], : images.shape[2]
    ]


def _detail(images: jax.Array) -> jax.Array:
    return images - _SMOOTH_SHARE * blur(images, 3.0)


def local_covariance(images: jax.Array) -> jax.Array:
    cells = _cells(_detail(images))
    products = matmul(cells, cells.conj().mT) / _CELL**2
    return blur(products.transpose(2, 3, 0, 1), _POOLING).transpose(2, 3, 0, 1)


def _mean_power(covariance: jax.Array) -> jax.Array:
    return jnp.trace(covariance, axis1=-2, axis2=-1).real[..., None, None] / covariance.shape[-1] + 1e-12


def shrunk(images: jax.Array, covariance: jax.Array, noise_power: jax.Array) -> jax.Array:
    """Wiener's filter along time, x - n (C + n)^-1 x, on the detail of x.

    Courses that the neighbourhood does not share are taken for noise of power n.
    """
    ridge = (noise_power + 1e-5 * _mean_power(covariance)) * jnp.eye(len(images))
    return images - noise_power * apply(inverse(covariance + ridge), _detail(images))


def shared_correction(
    covariance: jax.Array, deviation: jax.Array, normal: LinearMap, residual: jax.Array, weight: jax.Array
) -> jax.Array:
    """Approach the u with (normal + weight P^-1) u = residual, so that each frame's samples correct all.

    P is the frames' local correlation, scaled by `deviation` on both sides.
    """
    correlation = covariance / _mean_power(covariance) + _INDEPENDENT * jnp.eye(len(residual))

    def prior_covariance(images: jax.Array) -> jax.Array:
        return deviation * apply(correlation, deviation * images) / (1 + _INDEPENDENT)

    return conjugate_gradient(normal, residual, prior_covariance, _ITERATIONS, axes=(0, 1, 2), shift=weight)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SeriesSettings(FastSettings):
    """With `coupled` false, the frames share only their coils."""

    coupled: bool = static(default=True)

    def informed(
        self, proposals: Proposal, state: FastState, frames: Data, maps: jax.Array, misfits: jax.Array
    ) -> Proposal:
        if not self.coupled or state.phases is None:
            return proposals
        brightness = relative_scales(frames)[:, None, None]

        def through(operator: Callable[[Data, jax.Array], jax.Array], images: jax.Array) -> jax.Array:
            def one(image: jax.Array, phase: jax.Array, frame: Data) -> jax.Array:
                return phase.conj() * combine(maps, operator(frame, maps * (phase * image)))

            return over_frames(one, images, state.phases, frames)

        fitted = brightness * state.iterates.fitted
        covariance = local_covariance(fitted)
        variance = (misfits * brightness.ravel() ** 2).mean()
        variance += energy(fitted - brightness * proposals.iterate.denoised).mean()
        centres = shrunk(brightness * proposals.centre, covariance, _NOISE_OVER_MISFIT * variance)
        centres += shared_correction(
            covariance,
            jax.lax.rsqrt(1 + _PRECISION * proposals.weight),
            functools.partial(through, lambda frame, coil_images: frame.fourier.normal(coil_images)),
            brightness * through(Measurement.residual, centres / brightness),
            _WEIGHT * proposals.weight.mean(),
        )
        learnt = proposals.learnt._replace(warm_start=_WARM_START * proposals.learnt.warm_start)
        return proposals._replace(centre=centres / brightness, learnt=learnt)


def sample_series(
    key: jax.Array, measurements: Measurement, denoiser: Denoiser, *, settings: SeriesSettings | None = None
) -> Estimate:
    """The bare sampler for the frames at one position, as a pure function.

    `measurements` are `jax.vmap(measure)` of the frames, and the estimate has their leading axis too.
    """
    return sample_frames(
        key, measurements, denoiser, settings or SeriesSettings().resolved(denoiser, Situation())
    )
