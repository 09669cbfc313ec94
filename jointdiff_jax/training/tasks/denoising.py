"""Train a prior on magnitude images."""

import functools
from collections.abc import Sequence
from typing import Any

from ml_collections import ConfigDict

from jointdiff_jax.fingerprints import as_text, fingerprint
from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.training.data.batches import augment, cut_batch
from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.data.patches import Cut
from jointdiff_jax.training.data.split import balanced, describe_data, split_by_subject
from jointdiff_jax.training.objective import Batch
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.pictures import draw_denoising
from jointdiff_jax.training.tasks.validation import Validation

_PICTURE_EXAMPLES = 4


class DenoisingTask:
    def __init__(self, cache: ImageCache, config: ConfigDict, *, channels: int) -> None:
        self._cache, self._config, self._channels = cache, config, channels
        self.split, self.digest = (
            split_by_subject(cache.catalogue.subjects, config.data),
            cache.catalogue.digest,
        )
        self.seen = as_text(fingerprint(cache[index]) for index in self.split.training)
        self._pool = balanced(self.split.training, cache.catalogue.subjects, config.data.subject_balance)

    @functools.cached_property
    def _validation(self) -> Validation:
        return Validation(self._cache, self.split.validation, self._config, channels=self._channels)

    def describe(self) -> str:
        return describe_data(self._cache.catalogue, self.split)

    def local_batch(self, step: int, examples: Sequence[int]) -> Cut:
        return cut_batch(
            self._cache, self._pool, self._config.data, seed=self._config.seed, step=step, examples=examples
        )

    def prepare(self, batch: Cut) -> Batch:
        return augment(batch, self._config.data, self._channels)

    def validation_loss(self, network: Any) -> float:
        return self._validation.loss(network)

    def write_result(self, network: Any, card: dict[str, Any], folder: RunFolder) -> None:
        architecture, window = self._config.network.to_dict(), self._config.window or None
        save_prior(Prior.of(network, architecture=architecture, window=window, card=card), folder.result)
        if len(self.split.validation):
            draw_denoising(
                self._validation.denoising(network, examples=_PICTURE_EXAMPLES), folder.denoising_picture
            )
