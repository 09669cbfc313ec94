"""Train a prior and its guide through whole runs of the sampler `fast`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax.sharding import Mesh, PartitionSpec
from jax.typing import ArrayLike
from ml_collections import ConfigDict

from jointdiff_jax.aliases import Array, PyTree
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.masks import is_fully_sampled
from jointdiff_jax.pipeline.batches import stacked
from jointdiff_jax.pipeline.driver import run_once
from jointdiff_jax.pipeline.prepare.survey import mask_of
from jointdiff_jax.prior.compact import CompactNet
from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.prior.guide import STEP_SHAPES, Guide
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.fast import SAMPLING_TEMPERATURE, FastSettings
from jointdiff_jax.samplers.method import frame_of
from jointdiff_jax.samplers.step_parameters import plain_weights
from jointdiff_jax.training.config import fast_config
from jointdiff_jax.training.data.augmentation import augmented
from jointdiff_jax.training.data.patches import Cut, cut_patch
from jointdiff_jax.training.loss import error_in_db, for_gradients
from jointdiff_jax.training.objective import denoising_loss
from jointdiff_jax.training.scans.examples import (
    Example,
    Schedule,
    example_of,
    losses_of,
    over_examples,
    stages_for,
)
from jointdiff_jax.training.scans.sources import Draw, Scans, Source
from jointdiff_jax.training.step import Term, Total, TrainState, with_weights
from jointdiff_jax.training.tasks.task import Task

_STEPS_AHEAD = 300
# Learning rates over the network's. A quick change of the coils' steps would make the sampler diverge.
_GUIDE_PACE, _PACES = 2.0, dict.fromkeys(STEP_SHAPES, 7.5) | {"coil_steps": 1.0}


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


class Runs(NamedTuple):
    """A batch. Each array has a leading axis of examples."""

    examples: Example
    schedule: Schedule  # the same for all
    patches: Cut  # (example, patch, ...), of the same images, on which the network stays a plain denoiser
    is_clean: Array  # an undersampled scan gives no patches


@tuned_jit
def _loss(network: GuidedNetwork, example: Example, schedule: Schedule) -> jax.Array:
    return error_in_db(
        run_once(stages_for(network.as_prior(), example, schedule)), example.window, example.kspace
    )[0]


def _with_length(gradient: PyTree, length: ArrayLike) -> PyTree:
    """Scans differ widely, so each group of them gets one vote, or none if its gradient is not finite."""
    norm = optax.tree.norm(gradient)
    return jax.tree.map(lambda x: jnp.where(jnp.isfinite(norm), x * (length / (norm + 1e-12)), 0), gradient)


def held_out_examples(source: Source, pattern: str, count: int) -> list[Example]:
    """All of one kind, so that they compile once."""
    kind, draw = source.choose(pattern, rng := np.random.default_rng(0), held_out=True)
    return [example_of(draw(rng).scan, kind, rng) for _ in range(count)]


class SamplerTask(Task):
    defaults = fast_config

    @classmethod
    def fine_tuning(cls, config: ConfigDict, init: Prior, *, has_file: bool) -> dict[str, Any]:
        return {}

    @classmethod
    def scans_among(cls, files: dict[str, Path], config: ConfigDict) -> Scans | None:
        return Scans.among(files, config.data, must_be_full=False)

    @classmethod
    def fresh_network(cls, config: ConfigDict) -> CompactNet:
        if config.network.name != "compact":
            raise InputError(
                f"--model fast trains the compact network, not {config.network.name}. "
                "Use --init bundled, or leave out --model to train this one by score matching."
            )
        return super().fresh_network(config)

    def trainable(self, network: CompactNet, guide: Guide | None) -> GuidedNetwork:
        guide = dict(guide or first_guide(network, self.config.seed))
        if not guide["coil_steps"].any():  # the coils then start with a free norm, and with momentum
            guide["coil_steps"] = np.zeros_like(guide["coil_steps"])
            guide["coil_steps"][0, :2] = 1.0, 0.3  # type: ignore[index]
        return GuidedNetwork(network, guide)

    def _choose(self, step: int) -> tuple[Draw, np.random.Generator]:
        data, rng = self.config.data, np.random.default_rng([self.config.seed, step])
        pattern = str(rng.choice(data.patterns.split(",")))
        return self.source.choose(pattern * (rng.random() >= data.varied_fraction), rng), rng

    def one_of_each_kind(self, steps: range) -> list[int]:
        return sorted({self._choose(step)[0][0]: step for step in reversed(steps[:_STEPS_AHEAD])}.values())

    def local_batch(self, step: int, examples: Sequence[int]) -> Runs:
        config, data, ((kind, draw), rng) = self.config, self.config.data, self._choose(step)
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

    def inputs(self, batch: Runs) -> list[PyTree]:
        """Only the first compiles for each kind of scan."""
        return [(batch.examples, batch.schedule), (batch.patches, batch.examples.seed, batch.is_clean)]

    def terms(self, network: GuidedNetwork, mesh: Mesh) -> list[Term]:
        """Every device takes its scans, in groups. Left to itself, XLA would give each all the FFTs."""
        parts, whole = self.config.compute.accumulation, PartitionSpec()
        size = math.gcd(self.config.sampler.scans_per_vote, self.config.batch_size // (parts * mesh.size))

        def prior_of(weights: PyTree) -> Prior:
            prior = with_weights(network, weights).as_prior()
            return for_gradients(prior) if mesh.devices.flat[0].platform == "cpu" else prior

        def on_device(
            function: Callable[..., Total], state: TrainState, batch: PyTree, part: jax.Array
        ) -> Total:
            groups = jax.tree.map(lambda leaf: leaf.reshape(-1, parts, size, *leaf.shape[1:])[:, part], batch)
            totals = over_examples(functools.partial(function, prior_of, state.weights), *groups)
            return jax.lax.psum(jax.tree.map(lambda leaf: leaf.sum(0), totals), "batch")

        specs = whole, PartitionSpec("batch"), whole
        sharded = functools.partial(
            jax.shard_map, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False
        )
        return [
            sharded(functools.partial(on_device, term)) for term in (self._through_sampler, self._denoising)
        ]

    def _through_sampler(
        self, prior_of: Callable, weights: PyTree, examples: Example, schedule: Schedule
    ) -> Total:
        def loss_of(weights: PyTree) -> tuple[jax.Array, jax.Array]:
            most = max(self.config.sampler.steps)
            errors, forecasts = losses_of(prior_of(weights), examples, frame_of(schedule, 0), most)
            return (errors + forecasts).sum(), errors

        gradient, errors = jax.grad(loss_of, has_aux=True)(weights)
        gradient = _with_length(gradient, len(errors) / self.config.batch_size)
        return Total(gradient, errors.sum(where=jnp.isfinite(errors)), jnp.isfinite(errors).sum())

    def _denoising(
        self, prior_of: Callable, weights: PyTree, cuts: Cut, seeds: Array, is_clean: Array
    ) -> Total:
        config, has_echoes = self.config, self.config.data.gradient_echo_fraction > 0

        def loss_for(prior: Prior, cuts: Cut, seed: jax.Array) -> jax.Array:
            clean = augmented(cuts, patch=config.data.patch, channels=2, gradient_echoes=has_echoes)
            return denoising_loss(jax.random.key(seed), prior.network, clean, config.noise)

        def loss_of(weights: PyTree) -> jax.Array:
            return (
                over_examples(functools.partial(loss_for, prior_of(weights)), cuts, seeds) * is_clean
            ).sum()

        length = config.sampler.denoising_weight * is_clean.sum() / config.batch_size
        return Total(_with_length(jax.grad(loss_of)(weights), length))

    def last_transformations(self) -> list[optax.GradientTransformation]:
        def paced(updates: PyTree, _: PyTree) -> PyTree:
            pace = float(not self.config.sampler.steps_only)
            guide = {name: x * _PACES.get(name, pace * _GUIDE_PACE) for name, x in updates["guide"].items()}
            return {"network": optax.tree.scale(pace, updates["network"]), "guide": guide}

        return [optax.stateless(paced)]

    def reported(self, loss: Any) -> Any:
        """The geometric mean of the squared errors."""
        return 10 ** (loss / 10)

    @functools.cached_property
    def _validation(self) -> list[Example]:
        pattern = self.config.data.patterns.split(",")[0]
        return held_out_examples(self.source, pattern, self.config.report.validation_examples)

    def validation_loss(self, network: Any) -> float:
        schedule = Schedule(np.array(FastSettings.steps, np.int32), np.zeros((), np.float32))
        return self.reported(
            float(np.mean([_loss(network, example, schedule) for example in self._validation]))
        )

    def write_result(self, network: Any, card: dict[str, Any], guide: Guide | None, path: Path) -> None:
        save_prior(network.as_prior(card, self.config.network.to_dict()), path)
