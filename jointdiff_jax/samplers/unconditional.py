"""Draw images from the prior alone: the paper's predictor and corrector, with no data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.prior.schedule import Denoiser, geometric
from jointdiff_jax.samplers.method import progress
from jointdiff_jax.samplers.paper import corrector_step, predictor_step


class UnconditionalSettings(NamedTuple):
    steps: int = 200
    sigma_start: float = 378.0
    sigma_end: float = 0.01
    snr: float = 0.075


def unconditional_start(key: jax.Array, shape: tuple[int, int], settings: UnconditionalSettings) -> jax.Array:
    return settings.sigma_start * jax.random.normal(key, shape)


def unconditional_steps(
    key: jax.Array,
    image: jax.Array,
    first: ArrayLike,
    stop: ArrayLike,
    denoiser: Denoiser,
    settings: UnconditionalSettings,
) -> jax.Array:
    """Take steps first, ..., stop - 1 on an image (row, column). A run cut into pieces equals the whole."""

    def sigma_at(index: jax.Array) -> jax.Array:
        level = geometric(settings.sigma_start, settings.sigma_end, progress(index, settings.steps))
        return jnp.where(index < settings.steps, level, 0)

    def step(index: jax.Array, image: jax.Array) -> jax.Array:
        corrector_key, predictor_key = jax.random.split(jax.random.fold_in(key, index))
        image = corrector_step(corrector_key, image, denoiser, sigma_at(index), settings.snr)
        return predictor_step(predictor_key, image, denoiser, sigma_at(index), sigma_at(index + 1))

    return jax.lax.fori_loop(first, stop, step, image)
