"""Denoising score matching for the variance-exploding SDE."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array
from jointdiff_jax.compilation import single_precision
from jointdiff_jax.errors import InputError
from jointdiff_jax.prior.model import Network, Prior
from jointdiff_jax.prior.schedule import geometric


class Batch(NamedTuple):
    images: Array  # (batch, row, column, channel)
    is_complex: Array  # (batch,)


def add_noise(
    key: jax.Array, batch: Batch, sigmas: tuple, complex_sigmas: tuple
) -> tuple[jax.Array, jax.Array]:
    """Noisy images and their noise levels (batch, channel); a real image's imaginary part gets none."""
    level_key, noise_key = jax.random.split(key)
    count, *_, channels = batch.images.shape
    # Evenly spaced levels with one random offset: the same distribution, a steadier gradient.
    position = (jnp.arange(count) * 0.618034 + jax.random.uniform(level_key)) % 1
    (low, high), (complex_low, complex_high) = sigmas, complex_sigmas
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
    key: jax.Array, network: Network, batch: Batch, noise: Any, part: Any = lambda x: x
) -> jax.Array:
    """Of a `part` of the batch. Noise is drawn for all of it, so that it does not depend on the parts."""
    clean, noisy, sigma = part((batch.images, *add_noise(key, batch, noise["sigma"], noise["complex_sigma"])))
    return weighted_error(network(noisy, sigma), clean, sigma, noise["weighting"])


@single_precision
def score_matching_loss(
    key: jax.Array,
    prior: Prior,
    images: Array,
    *,
    sigmas: tuple[float, float] = (0.01, 378.0),
    weighting: str = "score",
) -> jax.Array:
    """How badly a prior denoises: a pure function for `jax.grad`. The defaults are the paper's.

    Args:
        key: draws the noise and its levels.
        prior: from `new_prior` or `load_prior`.
        images: (image, row, column), each with a peak near 1. The compact network also takes complex ones.
        sigmas: the noise levels are log-uniform between these.
        weighting: "score", or "balanced" for less weight on weak noise.
    """
    network, is_complex = prior.network, jnp.iscomplexobj(images)
    if jnp.ndim(images) != 3 or any(size % network.size_multiple for size in images.shape[1:]):
        raise InputError(
            f"The images are {jnp.shape(images)}. Give (image, row, column), with sides that are multiples "
            f"of {network.size_multiple}."
        )
    if weighting not in ("score", "balanced") or is_complex >= network.channels:
        raise InputError("The weighting is 'score' or 'balanced', and NCSN++ takes only real images.")
    parts = jnp.stack([jnp.real(images), jnp.imag(images)][: network.channels], -1).astype(jnp.float32)
    noise = {"sigma": sigmas, "complex_sigma": sigmas, "weighting": weighting}
    return denoising_loss(key, network, Batch(parts, jnp.full(len(images), is_complex)), noise)
