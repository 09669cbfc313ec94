"""Several runs as one result: with other noise in the sampler, or with more noise in the scan."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.model import root, rss
from jointdiff_jax.pipeline.finish.phase import angle
from jointdiff_jax.pipeline.problem import Frame, Solution, Window

_BAR_OVER_SPREAD = 8.2  # the median of what eight simulated scans need


class Sample(NamedTuple):
    """What is kept of each run: (frame, row, column)."""

    image: jax.Array
    phase: jax.Array


def replica(window: Window, key: jax.Array, share: Array) -> Window:
    """With that share of the scan's noise once more in each measured sample (Robson et al. 2008)."""

    def noisier(frame: Frame, key: jax.Array) -> Frame:
        white = jax.random.normal(key, frame.kspace.shape, jnp.complex64) * frame.operator.mask * share
        noise = jnp.tensordot(jnp.asarray(frame.noise_colour), white, 1, precision="highest")
        filled = frame.filled and (frame.filled[0], frame.filled[1] + noise)
        return frame._replace(kspace=frame.kspace + noise, filled=filled)

    keys = jax.random.split(key, len(window.frames.kspace))
    return dataclasses.replace(window, frames=jax.vmap(noisier)(window.frames, keys))


def noise_without_amplification(frame: Frame, sensitivities: jax.Array, matrix: tuple[int, int]) -> jax.Array:
    """The deviation of a full scan's RSS, times the root of the acceleration: a g-factor's denominator."""
    colour, extent = jnp.asarray(frame.noise_colour), 1 if frame.support is None else frame.support.mean()
    largest = jnp.abs(colour).max() + 1e-30  # so that squares stay finite
    along_coils = rss(jnp.tensordot(colour.T.conj() / largest, sensitivities, 1, precision="highest"))
    pixels = math.prod(matrix if not frame.operator.is_cartesian else frame.operator.shape)
    acceleration = pixels / jnp.maximum(frame.operator.mask.sum(), 1)
    return along_coils * largest * extent * jnp.sqrt(acceleration / 2) / frame.operator.inner.gain


def pool(first: Solution, samples: Sample) -> Solution:
    """For samples along a leading axis. All but their mean or their spread is the first run's."""
    peaks = jax.lax.stop_gradient(samples.image).max((0, 2, 3))
    unit = jnp.maximum(peaks, 1e-30)[:, None, None]  # so that squares stay finite
    images = samples.image / unit
    if first.noise_std is not None:  # replicas, of which the first has no noise added
        spread = unit * root(images[1:].var(0, ddof=1))
        return first._replace(noise_std=spread, g_factor=spread / jnp.maximum(first.noise_std, 1e-30))
    variance = images.var(0, ddof=1)
    if first.error_bar is not None:  # the runs may show a doubt that the critic has not seen
        bar = _BAR_OVER_SPREAD * unit * root(blur(variance, 1.5))
        first = first._replace(error_bar=jnp.maximum(first.error_bar, bar))
    return first._replace(
        image=samples.image.mean(0),
        phase=angle((images * jnp.exp(1j * samples.phase)).sum(0)),
        std=unit * root(variance),
    )
