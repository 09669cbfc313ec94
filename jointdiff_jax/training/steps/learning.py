"""The loop that learns step parameters for a frozen prior, or a guide together with its network."""

import dataclasses
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.prior.compact import CompactNet
from jointdiff_jax.prior.convolution import with_quick_gradients
from jointdiff_jax.prior.guide import STEP_SHAPES
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.training.data.batches import augment, cut_batch
from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.objective import Batch, add_noise, denoising_loss
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.step import muon_layout
from jointdiff_jax.training.steps import unrolled
from jointdiff_jax.training.steps.scans import Kind, simulate

# Strips keep a realistic number of lines at a small cost. Each kind compiles once; the number is its odds.
KINDS = {
    Kind((56, 176), 8, "columns"): 3.0,
    Kind((160, 64), 4, "rows"): 2.0,
    Kind((96, 96), 8, "rows"): 1.5,
    Kind((64, 128), 8, "columns", (0.0, 0.15)): 2.0,
    Kind((104, 104), 4, "points"): 1.5,
    Kind((80, 80), 8, "points", (0.15, 0.15)): 1.0,
    Kind((64, 144), 6, "separate"): 1.0,
    Kind((72, 120), 2, "columns"): 0.6,
}
_TEMPERATURE, _SHARE_WITH_TEMPERATURE = 0.7, 0.1


class Recipe(NamedTuple):
    updates: int
    frozen: bool  # learn step parameters only
    step_counts: tuple[int, ...]  # of a run, drawn evenly
    scans: int = 2  # for each update, each in a thread
    network_rate: float = 8e-4
    guide_rate: float = 1.5e-3
    step_rate: float = 6e-3
    denoising_share: float = 0.4  # of the gradient: it keeps the network a denoiser for every noise level
    denoising_patches: int = 4
    ema: float = 0.995


def _optimizer(recipe: Recipe, learnt: PyTree) -> optax.GradientTransformation:
    def rate(peak: float) -> optax.Schedule:
        return lambda n: peak * jnp.minimum(jnp.minimum((n + 1) / 30, 1), (1 - n / recipe.updates) / 0.6)

    if recipe.frozen:
        return optax.adam(rate(recipe.step_rate))
    labels = dataclasses.replace(
        jax.tree.map(lambda _: "network", learnt),
        guide={name: "steps" if name in STEP_SHAPES else "guide" for name in learnt.guide},
    )
    muon = optax.contrib.muon(
        rate(recipe.network_rate),
        weight_decay=0.03,
        consistent_rms=0.2,
        muon_weight_dimension_numbers=muon_layout,
    )
    parts = {
        "network": muon,
        "guide": optax.adam(rate(recipe.guide_rate)),
        "steps": optax.adam(rate(recipe.step_rate)),
    }

    def on_leaves(function: Callable) -> Callable:
        """Optax's masks cannot enter a Flax module, so it sees a list of arrays."""
        return lambda *trees: function(*map(jax.tree.leaves, trees))

    inner, structure = optax.partition(parts, jax.tree.leaves(labels)), jax.tree.structure(learnt)

    def update(gradient: PyTree, state: PyTree, weights: PyTree = None) -> tuple[PyTree, PyTree]:
        updates, state = inner.update(jax.tree.leaves(gradient), state, jax.tree.leaves(weights))
        return jax.tree.unflatten(structure, updates), state

    return optax.GradientTransformation(on_leaves(inner.init), update)


def _unit(gradient: PyTree, length: float = 1.0) -> PyTree:
    """Scans differ widely, and each gets one vote. One whose gradient is not finite gets none."""
    norm = optax.tree.norm(gradient)
    return jax.tree.map(
        lambda leaf: jnp.where(jnp.isfinite(norm), leaf * (length / (norm + 1e-12)), 0), gradient
    )


def learn(
    prior: Prior,
    cache: ImageCache,
    pool: np.ndarray,
    config: ConfigDict,
    recipe: Recipe,
    *,
    checkpoints: Checkpoints,
    report: Callable[[int, float, PyTree], None],
) -> None:
    """Call `report(updates done, mean PSNR, averaged result)` at each checkpoint."""
    rng = np.random.default_rng(config.seed)
    quick = dataclasses.replace(prior, network=with_quick_gradients(prior.network), guide=None)
    learnt: PyTree = unrolled.first_step_weights(rng)
    if not recipe.frozen:
        assert isinstance(prior.network, CompactNet)
        learnt = dataclasses.replace(quick, guide=prior.guide or unrolled.first_guide(prior.network, rng))
    optimizer = _optimizer(recipe, learnt)
    leaves, structure = jax.tree.flatten(jax.device_put((learnt, learnt, optimizer.init(learnt))))
    if checkpoints.latest_step is not None:
        leaves = checkpoints.read_arrays(leaves)
    learnt, average, moments = jax.tree.unflatten(structure, jax.device_put(jax.device_get(leaves)))

    @tuned_jit
    def denoising_gradient(learnt: Prior, key: jax.Array, batch: Batch) -> PyTree:
        noisy, sigma = add_noise(key, batch, config.noise)
        clean, weighting = jnp.asarray(batch.images), config.noise.weighting
        return jax.grad(lambda prior: denoising_loss(prior.network, clean, noisy, sigma, weighting))(learnt)

    @tuned_jit
    def updated(state: PyTree, gradients: list[PyTree], number: int) -> PyTree:
        learnt, average, moments = state
        lengths = [1 / recipe.scans] * recipe.scans + [recipe.denoising_share]
        total = jax.tree.map(lambda *parts: sum(parts), *map(_unit, gradients, lengths))
        updates, moments = optimizer.update(total, moments, learnt)
        learnt = optax.apply_updates(learnt, updates)
        momentum = jnp.minimum(recipe.ema, (1 + number) / (10 + number))
        return learnt, optax.incremental_update(learnt, average, 1 - momentum), moments

    def scan_gradient(learnt: PyTree, number: int, index: int, steps: int) -> tuple[float, PyTree]:
        rng, odds = np.random.default_rng([config.seed, number, index]), np.array(list(KINDS.values()))
        kind = list(KINDS)[rng.choice(len(odds), p=odds / odds.sum())]
        scan = simulate(cache[rng.choice(pool)], kind, config.data, rng)
        temperature = _TEMPERATURE * (rng.random() < _SHARE_WITH_TEMPERATURE)
        example = unrolled.example_of(scan, kind, steps=steps, temperature=temperature)
        key = jax.random.key(rng.integers(2**31))
        return unrolled.run_gradient(key, learnt, example, frozen=quick if recipe.frozen else None)

    def patches_gradient(learnt: Prior, number: int) -> PyTree:
        examples = range(recipe.denoising_patches)
        batch = augment(
            cut_batch(cache, pool, config.data, seed=config.seed + 1, step=number, examples=examples),
            config.data,
            2,
        )
        return denoising_gradient(learnt, jax.random.key(number), batch)

    psnrs, saved_at = [], time.monotonic()
    with ThreadPoolExecutor(recipe.scans) as workers:
        for number in range(checkpoints.latest_step or 0, recipe.updates):
            steps = int(np.random.default_rng([config.seed, number]).choice(recipe.step_counts))
            runs = [
                workers.submit(scan_gradient, learnt, number, index, steps) for index in range(recipe.scans)
            ]
            others = [] if recipe.frozen else [workers.submit(patches_gradient, learnt, number)]
            psnrs += [run.result()[0] for run in runs]
            gradients = [run.result()[1] for run in runs] + [other.result() for other in others]
            learnt, average, moments = updated((learnt, average, moments), gradients, number)
            if time.monotonic() - saved_at > config.report.checkpoint_seconds or number + 1 == recipe.updates:
                checkpoints.save(number + 1, jax.tree.leaves((learnt, average, moments)), {})
                report(number + 1, float(np.nanmean(psnrs)), average)
                psnrs, saved_at = [], time.monotonic()
