"""Train a prior on magnitude images."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

from ml_collections import ConfigDict

from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.prior.guide import Guide
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.training.data.batches import augment, cut_batch
from jointdiff_jax.training.data.patches import Cut
from jointdiff_jax.training.objective import Batch
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.pictures import draw_denoising
from jointdiff_jax.training.scans.sources import Images
from jointdiff_jax.training.tasks.validation import Validation

_PICTURE_EXAMPLES = 4


class DenoisingTask:
    def __init__(self, source: Images, config: ConfigDict, *, channels: int, guide: Guide | None) -> None:
        """`guide` is passed on to the result."""
        self.source, self._config, self._channels, self._guide = source, config, channels, guide

    @functools.cached_property
    def _validation(self) -> Validation:
        return Validation(
            self.source.cache, self.source.split.validation, self._config, channels=self._channels
        )

    def local_batch(self, step: int, examples: Sequence[int]) -> Cut:
        source, config = self.source, self._config
        return cut_batch(
            source.cache, source.pool, config.data, seed=config.seed, step=step, examples=examples
        )

    def prepare(self, batch: Cut) -> Batch:
        return augment(batch, self._config.data, self._channels)

    def validation_loss(self, network: Any) -> float:
        return self._validation.loss(network)

    def write_result(self, network: Any, card: dict[str, Any], folder: RunFolder) -> None:
        architecture, window = self._config.network.to_dict(), self._config.window or None
        prior = Prior.of(network, architecture=architecture, window=window, card=card)
        save_prior(dataclasses.replace(prior, guide=self._guide), folder.result)
        if len(self.source.split.validation):
            draw_denoising(
                self._validation.denoising(network, examples=_PICTURE_EXAMPLES), folder.denoising_picture
            )
