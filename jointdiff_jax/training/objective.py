"""Denoising score matching for the variance-exploding SDE."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from jointdiff_jax.aliases import Array
from jointdiff_jax.prior.model import Network
from jointdiff_jax.prior.schedule import geometric


class Batch(NamedTuple):
    images: Array  # (batch, row, column, channel)
    is_complex: Array  # (batch,)


def add_noise(key: jax.Array, batch: Batch, noise: ConfigDict) -> tuple[jax.Array, jax.Array]:
    """Noisy images and their noise levels (batch, channel); a real image's imaginary part gets none."""
    level_key, noise_key = jax.random.split(key)
    count, *_, channels = batch.images.shape
    # Evenly spaced levels with one random offset: the same distribution, a steadier gradient.
    position = (jnp.arange(count) * 0.618034 + jax.random.uniform(level_key)) % 1
    (low, high), (complex_low, complex_high) = noise.sigma, noise.complex_sigma
    level = jnp.where(
        batch.is_complex, geometric(complex_low, complex_high, position), geometric(low, high, position)
    )
    sigma = jnp.stack([level, level * batch.is_complex], axis=-1)[:, :channels]
    return sigma[:, None, None] * jax.random.normal(noise_key, batch.images.shape) + batch.images, sigma


def weighted_error(denoised: jax.Array, clean: jax.Array, sigma: jax.Array, weighting: str) -> jax.Array:
    """The mean squared error of images (batch, row, column, channel), weighted by their noise level.

    "score" is the paper's sigma^2 |s - (x_0 - x_t) / sigma^2|^2. "balanced" has the same minimiser, but
    does not let the weakest noise, where little can be learnt, outweigh the rest.
    """
    error = jnp.mean((denoised - clean) ** 2, axis=(1, 2, 3))
    level = sigma[:, 0]
    return jnp.mean(error * (level**-2 if weighting == "score" else 100 / level + 10))


def denoising_loss(
    network: Network, clean: jax.Array, noisy: jax.Array, sigma: jax.Array, weighting: str
) -> jax.Array:
    return weighted_error(network(noisy, sigma), clean, sigma, weighting)
