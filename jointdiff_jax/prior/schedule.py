"""The variance-exploding noise schedule, and the link between a denoiser and its score."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

Denoiser = Callable[[jax.Array, jax.Array], jax.Array]
"""(noisy image (row, column), sigma ()) -> the mean of the clean image given the noisy one."""


def geometric(first: ArrayLike, last: ArrayLike, position: ArrayLike) -> jax.Array:
    """The exponential schedule: `first` at position 0 and `last` at position 1."""
    return jnp.exp(jnp.log(first) + position * (jnp.log(last) - jnp.log(first)))


def denoise(denoiser: Denoiser, image: jax.Array, sigma: jax.Array) -> jax.Array:
    """For a sampler, whose images a `Prior` must not scale again."""
    return getattr(denoiser, "at_unit_scale", denoiser)(image, sigma)


def score(denoiser: Denoiser, image: jax.Array, sigma: jax.Array) -> jax.Array:
    """The gradient of the log density at noise level sigma, by Tweedie's formula."""
    return (denoise(denoiser, image, sigma) - image) / sigma**2
