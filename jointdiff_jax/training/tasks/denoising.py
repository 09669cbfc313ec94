"""Train a prior on magnitude images, by score matching."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.prior.guide import Guide
from jointdiff_jax.prior.model import NETWORKS, Prior
from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.batches import augment, cut_batch
from jointdiff_jax.training.data.patches import Cut
from jointdiff_jax.training.objective import Batch, add_noise, denoising_loss, weighted_error
from jointdiff_jax.training.parallel import devices_for
from jointdiff_jax.training.tasks.task import Task

_GUIDED_LEARNING_RATE, _LAST_STAGE = 1e-4, 0.1  # a guide fits only weights near those that it was learnt with
_PICTURE_EXAMPLES, _PICTURE_SIGMAS = 4, (0.01, 0.03, 0.1, 0.3, 1.0)
_apply = tuned_jit(lambda network, noisy, sigma: network(noisy, sigma))
_add_noise = tuned_jit(add_noise, static_argnums=(2, 3))
_weighted_error = tuned_jit(weighted_error, static_argnums=3)


class DenoisingTask(Task):
    defaults = default_config

    @classmethod
    def fine_tuning(cls, config: ConfigDict, init: Prior, *, has_file: bool) -> dict[str, Any]:
        fields = super().fine_tuning(config, init, has_file=has_file) | {"window": init.window or 0}
        if init.guide:
            fields["last_stage"] = config.last_stage or _LAST_STAGE
            fields |= {} if has_file else {"optimizer.learning_rate": _GUIDED_LEARNING_RATE}
        return fields

    def local_batch(self, step: int, examples: Sequence[int]) -> Cut:
        source, config = self.source, self.config
        return cut_batch(
            source.cache, source.pool, config.data, seed=config.seed, step=step, examples=examples
        )

    def inputs(self, batch: Cut) -> list[Batch]:
        return [augment(batch, self.config.data, NETWORKS[self.config.network.name].channels)]

    def loss(self, key: jax.Array, network: Any, batch: Batch, part: Callable[[PyTree], PyTree]) -> jax.Array:
        return denoising_loss(key, network, batch, self.config.noise, part)

    def gradient_scale(self, network: Any) -> float:
        return self.config.data.patch**2 * network.channels / 2 if self.config.noise.summed else 1.0

    @functools.cached_property
    def _held_out(self) -> Batch:
        """Always the same patches."""
        source, examples = self.source, range(self.config.report.validation_examples)
        cuts = cut_batch(
            source.cache, source.split.validation, self.config.data, seed=0, step=0, examples=examples
        )
        return jax.device_get(self.inputs(cuts)[0])

    def _denoised(self, network: Any, noisy: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """No more at once than one device trains on, in chunks of one size; the last is filled up."""
        config, count = self.config, len(noisy)
        size = max(config.batch_size // (config.compute.accumulation * len(devices_for(config))), 1)
        chunks = np.arange(count + -count % size).reshape(-1, size) % count
        return np.concatenate([_apply(network, noisy[chunk], sigma[chunk]) for chunk in chunks])[:count]

    def validation_loss(self, network: Any) -> float:
        noise = self.config.noise
        noisy, sigma = jax.device_get(
            _add_noise(jax.random.key(0), self._held_out, noise.sigma, noise.complex_sigma)
        )
        denoised = self._denoised(network, noisy, sigma)
        return float(_weighted_error(denoised, self._held_out.images, sigma, noise.weighting))

    def write_result(self, network: Any, card: dict[str, Any], guide: Guide | None, path: Path) -> None:
        config = self.config
        prior = Prior.of(
            network, architecture=config.network.to_dict(), window=config.window or None, card=card
        )
        save_prior(dataclasses.replace(prior, guide=guide if config.last_stage else None), path)
        if len(self.source.split.validation):
            self._draw(network, path.with_name("denoising.png"))

    def _draw(self, network: Any, path: Path) -> None:
        """The patch with the most contrast, noisy above and denoised below; the PSNR is over all patches."""
        clean = np.linalg.norm(self._held_out.images[:_PICTURE_EXAMPLES], axis=-1)
        shown, real_part = int(clean.std((1, 2)).argmax()), np.eye(1, network.channels, dtype=np.float32)
        noise = np.random.default_rng(0).standard_normal(clean.shape, np.float32)
        panels = {(1, 0): (clean, "held-out image")}
        for column, sigma in enumerate(_PICTURE_SIGMAS, 1):
            noisy = clean + np.float32(sigma) * noise
            denoised = self._denoised(
                network, noisy[..., None] * real_part, sigma * real_part.repeat(len(clean), 0)
            )[..., 0]
            panels[0, column] = noisy, f"sigma {sigma:g}: {-20 * np.log10(sigma) + 0:.1f} dB"
            panels[1, column] = (
                denoised,
                f"denoised: {-10 * np.log10(np.mean((denoised - clean) ** 2)):.1f} dB",
            )
        figure = Figure(figsize=(2 * (len(_PICTURE_SIGMAS) + 1), 4.6), layout="constrained")
        for place, axes in np.ndenumerate(figure.subplots(2, len(_PICTURE_SIGMAS) + 1)):
            axes.set_axis_off()
            if place in panels:
                axes.imshow(panels[place][0][shown], cmap="gray", vmin=0, vmax=clean[shown].max())
                axes.set_title(panels[place][1], fontsize=10)
        with atomic_path(path) as temporary:
            figure.savefig(temporary, dpi=100)
