"""Train a prior and its guide through whole runs of the sampler `fast`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from flax import nnx
from ml_collections import ConfigDict

from jointdiff_jax.aliases import Array
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.physics.masks import is_fully_sampled
from jointdiff_jax.pipeline.device.batches import stacked
from jointdiff_jax.pipeline.options import SAMPLING_TEMPERATURE
from jointdiff_jax.pipeline.prepare.survey import mask_of
from jointdiff_jax.prior.compact import CompactNet
from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.prior.guide import LATER_SHAPES, Guide
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.samplers.step_parameters import plain_weights
from jointdiff_jax.training.data.patches import Cut, cut_patch
from jointdiff_jax.training.loss import losses
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.scans.examples import Example, Schedule, example_of, solved
from jointdiff_jax.training.scans.sources import Draw, Source

_STEPS_AHEAD = 300


class GuidedNetwork(nnx.Module):
    """A network with its guide, as one set of weights."""

    def __init__(self, network: CompactNet, guide: Guide) -> None:
        self.network = network
        self.guide = nnx.Dict({name: nnx.Param(value) for name, value in guide.items()})

    def as_prior(
        self, card: dict[str, Any] | None = None, architecture: dict[str, Any] | None = None
    ) -> Prior:
        prior = Prior.of(self.network, architecture=architecture or {}, window=None, card=card or {})
        return dataclasses.replace(prior, guide={name: value[...] for name, value in self.guide.items()})


def first_guide(network: CompactNet, seed: int) -> dict[str, np.ndarray]:
    """One that changes nothing yet. Only the free hidden maps start at random, or none would be learnt."""
    guide = {name: np.zeros(shape, np.float32) for name, shape in network.guide_shapes().items()}
    hidden = guide["notes"].reshape(len(guide["notes"]), 4, -1)
    hidden[..., 2:] = np.random.default_rng(seed).normal(0, 0.5 / len(hidden) ** 0.5, hidden[..., 2:].shape)
    return guide | plain_weights()


def with_later_weights(guide: Guide) -> Guide:
    """A guide that lacks them starts with coils of free norm, and with momentum."""
    later = {name: np.zeros(shape, np.float32) for name, shape in LATER_SHAPES.items()}
    later["coil_steps"][0, :2] = 1.0, 0.3
    return {**later, **guide}


class Runs(NamedTuple):
    """A batch. Each array has a leading axis of examples."""

    examples: Example
    schedule: Schedule  # the same for all
    patches: Cut  # (example, patch, ...), of the same images, on which the network stays a plain denoiser
    is_clean: Array  # an undersampled scan gives no patches


@tuned_jit
def _loss(network: GuidedNetwork, example: Example, schedule: Schedule) -> jax.Array:
    return losses(solved(network.as_prior(), example, schedule), example.window, example.kspace)[0]


def held_out_examples(source: Source, pattern: str, count: int) -> list[Example]:
    """All of one kind, so that they compile once."""
    kind, draw = source.choose(pattern, rng := np.random.default_rng(0), held_out=True)
    return [example_of(draw(rng).scan, kind, rng) for _ in range(count)]


class SamplerTask:
    def __init__(self, source: Source, config: ConfigDict) -> None:
        self.source, self._config = source, config

    def _choose(self, step: int) -> tuple[Draw, np.random.Generator]:
        data, rng = self._config.data, np.random.default_rng([self._config.seed, step])
        pattern = str(rng.choice(data.patterns.split(",")))
        return self.source.choose(pattern * (rng.random() >= data.varied_fraction), rng), rng

    def one_of_each_kind(self, steps: range) -> list[int]:
        """Steps whose batches need all the programs that the next ones do."""
        return sorted({self._choose(step)[0][0]: step for step in reversed(steps[:_STEPS_AHEAD])}.values())

    def local_batch(self, step: int, examples: Sequence[int]) -> Runs:
        config, data, ((kind, draw), rng) = self._config, self._config.data, self._choose(step)
        schedule = Schedule(
            np.array(rng.choice(config.sampler.steps), np.int32),
            np.array(SAMPLING_TEMPERATURE * (rng.random() < config.sampler.noisy_fraction), np.float32),
        )

        def one(number: int) -> Runs:
            scan, image = draw(rng := np.random.default_rng([config.seed, step, number + 1]))
            are_complex = rng.random(config.sampler.patches) < data.complex_fraction
            cuts = [cut_patch(image.astype(np.float16), data, is_complex, rng) for is_complex in are_complex]
            return Runs(
                example_of(scan, kind, rng),
                schedule,
                stacked(cuts),
                np.array(is_fully_sampled(mask_of(scan.kspace))),
            )

        return stacked(list(map(one, examples)))

    def prepare(self, batch: Runs) -> Runs:
        return batch

    @functools.cached_property
    def _validation(self) -> list[Example]:
        pattern = self._config.data.patterns.split(",")[0]
        return held_out_examples(self.source, pattern, self._config.report.validation_examples)

    def validation_loss(self, network: Any) -> float:
        """The geometric mean of the squared errors."""
        schedule = Schedule(np.array(FastSettings.steps, np.int32), np.zeros((), np.float32))
        return float(
            10 ** (np.mean([_loss(network, example, schedule) for example in self._validation]) / 10)
        )

    def write_result(self, network: Any, card: dict[str, Any], folder: RunFolder) -> None:
        save_prior(network.as_prior(card, self._config.network.to_dict()), folder.result)
