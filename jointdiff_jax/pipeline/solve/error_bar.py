"""From the spread of a few runs to a bound that holds a pixel's error nine times in ten."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.model import root
from jointdiff_jax.pipeline.problem import Solution
from jointdiff_jax.pipeline.solve.phase import angle

# For priors whose file has none: with a guide, and without. They were fitted to bundled-0.2 and 0.1.
WEIGHTS = {True: (6.61, 2.24, 0.55), False: (5.44, 1.79, 0.0)}
_WIDTH = 1.5  # pixels: a few runs give a rough spread, and its neighbours steady it


class Sample(NamedTuple):
    """What is kept of each stochastic run. Maps are (frame, row, column), in the units of the input."""

    image: jax.Array
    phase: jax.Array
    unknown_noise: jax.Array  # (frame, 1, 1): the deviation that the missing samples' noise gives a pixel
    forecast: jax.Array  # the error that a guided prior expects


def pool(first: Solution, samples: Sample, weights: tuple[float, ...] | None) -> Solution:
    """The mean of samples along a leading axis, their spread and, given `weights` a, b and c, the error bar

    sqrt((a blurred spread)^2 + (b unknown noise)^2 + (c forecast)^2).
    """
    peaks = jax.lax.stop_gradient(samples.image).max((0, 2, 3))
    unit = jnp.maximum(peaks, 1e-30)[:, None, None]  # so that squares stay finite
    images = samples.image / unit
    variance, bar = images.var(0, ddof=1), None
    if weights is not None:
        noise, forecast = samples.unknown_noise.mean(0) / unit, samples.forecast.mean(0) / unit
        a, b, c = weights
        bar = unit * root(a**2 * blur(variance, _WIDTH) + (b * noise) ** 2 + (c * forecast) ** 2)
    return first._replace(
        image=samples.image.mean(0),
        phase=angle((images * jnp.exp(1j * samples.phase)).sum(0)),
        std=unit * root(variance),
        error_bar=bar,
    )
