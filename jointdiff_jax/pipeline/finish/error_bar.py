"""From the spread of a few runs to a bound that holds a pixel's error nine times in ten."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.model import root
from jointdiff_jax.pipeline.finish.phase import angle
from jointdiff_jax.pipeline.problem import Solution

_WIDTH = 1.5  # pixels: a few runs give a rough spread, and its neighbours steady it


class Sample(NamedTuple):
    """What is kept of each stochastic run. Maps are (frame, row, column), in the units of the input."""

    image: jax.Array
    phase: jax.Array
    unknown_noise: jax.Array  # (frame, 1, 1): the deviation that the missing samples' noise gives a pixel


def pool(first: Solution, samples: Sample, weights: tuple[float, ...] | None) -> Solution:
    """The mean of samples along a leading axis, their spread and, given `weights` a and b, the error bar
    sqrt((a blurred spread)^2 + (b unknown noise)^2).
    """
    peaks = jax.lax.stop_gradient(samples.image).max((0, 2, 3))
    unit = jnp.maximum(peaks, 1e-30)[:, None, None]  # so that squares stay finite
    images = samples.image / unit
    variance, bar = images.var(0, ddof=1), None
    if weights is not None:
        noise = samples.unknown_noise.mean(0) / unit
        bar = unit * root(weights[0] ** 2 * blur(variance, _WIDTH) + (weights[1] * noise) ** 2)
    return first._replace(
        image=samples.image.mean(0),
        phase=angle((images * jnp.exp(1j * samples.phase)).sum(0)),
        std=unit * root(variance),
        error_bar=bar,
    )
