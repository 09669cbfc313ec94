"""Measure a network on held-out subjects, always with the same patches and the same noise."""

from typing import NamedTuple

import jax
import numpy as np
from ml_collections import ConfigDict

from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.prior.model import Network
from jointdiff_jax.training.data.batches import augment, cut_batch
from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.objective import add_noise, weighted_error
from jointdiff_jax.training.run.parallel import devices_for

SIGMAS = (0.01, 0.03, 0.1, 0.3, 1.0)


class Denoising(NamedTuple):
    clean: np.ndarray  # (example, row, column)
    noisy: np.ndarray  # (sigma, example, row, column)
    denoised: np.ndarray  # (sigma, example, row, column)

    @property
    def psnr(self) -> np.ndarray:
        """In dB for a peak of 1, at each of SIGMAS."""
        return -10 * np.log10(np.mean((self.denoised - self.clean) ** 2, axis=(1, 2, 3)))


@tuned_jit
def _apply(network: Network, noisy: jax.Array, sigma: jax.Array) -> jax.Array:
    return network(noisy, sigma)


_weighted_error = tuned_jit(weighted_error, static_argnums=3)


class Validation:
    def __init__(self, cache: ImageCache, pool: np.ndarray, config: ConfigDict, *, channels: int) -> None:
        self._weighting = config.noise.weighting
        examples = range(config.report.validation_examples)
        # No more at once than one device trains on, so that validation cannot run out of memory.
        self._chunk = max(config.batch_size // (config.compute.accumulation * len(devices_for(config))), 1)
        self._batch = jax.device_get(
            augment(
                cut_batch(cache, pool, config.data, seed=0, step=0, examples=examples), config.data, channels
            )
        )
        noise = tuned_jit(lambda batch: add_noise(jax.random.key(0), batch, config.noise))
        self._noisy, self._sigma = map(np.asarray, noise(self._batch))

    def loss(self, network: Network) -> float:
        """The training objective."""
        denoised = self._denoise(network, self._noisy, self._sigma)
        return float(_weighted_error(denoised, self._batch.images, self._sigma, self._weighting))

    def denoising(self, network: Network, *, examples: int) -> Denoising:
        """The magnitudes of the first `examples` patches, denoised at each of SIGMAS."""
        clean = np.linalg.norm(self._batch.images[:examples], axis=-1)
        real_part = np.eye(1, network.channels, dtype=np.float32)[0]
        levels = np.array(SIGMAS, np.float32)
        noise = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
        noisy = clean + levels[:, None, None, None] * noise
        denoised = self._denoise(
            network,
            noisy.reshape(-1, *clean.shape[1:], 1) * real_part,
            levels.repeat(len(clean))[:, None] * real_part,
        )
        return Denoising(clean, noisy, denoised[..., 0].reshape(noisy.shape))

    def _denoise(self, network: Network, noisy: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """In chunks of one size, which compile once; the last is filled up from the start."""
        count = len(noisy)
        chunks = np.arange(count + -count % self._chunk).reshape(-1, self._chunk) % count
        return np.concatenate([_apply(network, noisy[chunk], sigma[chunk]) for chunk in chunks])[:count]
