"""`fast` with a prior over time: near any place the frames are Gaussian, with the images' own covariance.

Images are (frame, row, column). A field of matrices is (cell row, cell column, frame, frame).
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import static
from jointdiff_jax.linear_algebra import LinearMap, conjugate_gradient, inverse, matmul
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.model import Measurement, energy, phasor
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers.fast import PHASE_WIDTH, FastSettings, FastState, relative_scales, sample_frames
from jointdiff_jax.samplers.least_squares import Data, combine
from jointdiff_jax.samplers.method import Estimate, Known, Situation, over_frames
from jointdiff_jax.samplers.proposal import Proposal

_CELL, _POOLING = 8, 0.8  # pixels, and cells over which the covariance is blurred
_SMOOTH_SHARE = 0.8  # of an image's smooth part, which the centre of k-space gives each frame anyway
_INDEPENDENT = 0.1  # of a frame's error, beside what it shares with the others
_ITERATIONS = 3
_NOISE_OVER_MISFIT = 0.4  # more gives a higher PSNR, and takes contrast from a change in one frame
_NOISE_IN_ECHOES = 2.0  # which change smoothly, and never in one alone
_FIELD_WIDTH = 1.5  # pixels
_SAME_GAP, _DISTINCT = 0.1, 30.0  # between echoes; and the power of a course in time, over the misfit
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


def _rank(images: jax.Array, noise_power: jax.Array) -> jax.Array:
    """How many courses in time stand out of the noise at a place, on average."""
    shrinking = noise_power * inverse(local_covariance(images) + noise_power * jnp.eye(len(images)))
    return len(images) - jnp.trace(shrinking, axis1=-2, axis2=-1).real.mean()


def _under_their_field(state: FastState, frames: Data) -> FastState:
    """Give the phases what an uneven field has added by each echo's time, if the echoes are then more alike.

    Where water and fat meet they are not, since no one frequency describes a place.
    """
    iterates, times, brightness = state.iterates, state.known, relative_scales(frames)
    phases = jnp.asarray(state.phases)
    images, gaps = brightness[:, None, None] * phases * iterates.fitted, jnp.diff(times)
    gap = jnp.abs(gaps).min(where=gaps != 0, initial=1)
    pairs = (images[1:] * images[:-1].conj() * (jnp.abs(gaps / gap - 1) < _SAME_GAP)[:, None, None]).sum(0)
    # Only a whole number of turns is the same on both sides of a wrap.
    turns = jnp.round((times - times[0]) / gap)[:, None, None] * jnp.angle(phasor(blur(pairs, _FIELD_WIDTH)))
    plain, field = (
        factor * phasor(blur(images * jnp.conj(factor), PHASE_WIDTH * max(frames.fourier.shape)))
        for factor in (1.0, jnp.exp(1j * turns))
    )
    noise_power = _DISTINCT * (iterates.misfit * brightness**2).mean() + 1e-12
    new = jnp.where(
        _rank(images * field.conj(), noise_power) < _rank(images * plain.conj(), noise_power), field, plain
    )
    turned = {
        name: phases * new.conj() * getattr(iterates, name)
        for name in ("fitted", "correction", "denoised", "dual")
    }
    return state._replace(iterates=iterates._replace(**turned), phases=new)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SeriesSettings(FastSettings):
    """With `coupled` false, the frames share only their coils. The state knows any echo times."""

    coupled: bool = static(default=True)

    def init(self, key: jax.Array, data: Data, known: Known) -> FastState:
        return super().init(key, data, known)._replace(known=known.echo_times)

    def step(self, key: jax.Array, state: FastState, index: jax.Array, data: Data, prior: Any) -> FastState:
        if state.known is not None and state.phases is not None:
            state = _under_their_field(state, data)
        return super().step(key, state, index, data, prior)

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
        centres = shrunk(
            brightness * proposals.centre,
            covariance,
            variance * (_NOISE_OVER_MISFIT if state.known is None else _NOISE_IN_ECHOES),
        )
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
