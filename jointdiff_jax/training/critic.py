"""Teach the critic the errors of a prior, from reconstructions whose truth is known."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import ndimage

from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.masks import central_block, is_fully_sampled
from jointdiff_jax.pipeline.api import prepare
from jointdiff_jax.pipeline.driver import Traced
from jointdiff_jax.pipeline.finish.outcome import finish
from jointdiff_jax.pipeline.prepare.survey import mask_of
from jointdiff_jax.prior.critic import Critic, Evidence, critique
from jointdiff_jax.prior.model import Prior, critic_of
from jointdiff_jax.samplers.fast import SAMPLING_TEMPERATURE
from jointdiff_jax.samplers.method import frame_of
from jointdiff_jax.training.scans.examples import compressed
from jointdiff_jax.training.scans.sources import Source
from jointdiff_jax.training.scans.trials import trial_of

COVERAGE = 0.9
# A structure is false from these shares of the tissue's brightness on: a spot, and a broad patch.
_SPOT, _PATCH, _PATCH_WIDTH = 0.16, 0.06, 4.0
_LEAST_ERROR = 1e-4  # a full scan has none, and would draw its logarithm down without end
_CAUTION = 1.0  # added to the odds: held-out scans then have as few misses as false alarms
_IN_DOUBT = 0.12  # the width of the band between sound and wrong, as a logarithm


class Case(NamedTuple):
    """Maps are (row, column)."""

    evidence: Evidence
    error: Any  # at the scale of the prior's images
    falseness: Any  # above 1 in a false structure
    anatomy: Any
    statistics: Any  # of the verdict


def falseness_of(image: np.ndarray, truth: np.ndarray, noise: float) -> np.ndarray:
    """A spot counts only in flat tissue, where it could pass for a lesion, and only beyond the noise."""
    smooth = ndimage.gaussian_filter(truth, 1)
    is_tissue = ndimage.binary_erosion(smooth > 0.15 * np.percentile(smooth, 98), iterations=2)
    brightness = ndimage.gaussian_filter(truth, _PATCH_WIDTH).clip(
        np.median(truth[is_tissue]) if is_tissue.any() else 1
    )
    is_flat = ndimage.morphological_gradient(smooth, 5) < 0.2 * brightness
    spots, patches = (np.abs(ndimage.gaussian_filter(image - truth, width)) for width in (1, _PATCH_WIDTH))
    return is_tissue * np.maximum(
        is_flat * spots / np.hypot(_SPOT * brightness, noise), patches / (_PATCH * brightness)
    )


@tuned_jit
def _reconstructed(stages: Traced) -> tuple:
    run = stages.take_steps(stages.begin())
    outcome, evidence = finish(run, stages.window, stages.method, critic_of(stages.prior))
    return outcome.solution, run.physical.scale, evidence


def cases(
    source: Source, prior: Prior, seeds: range, *, held_out: bool = False, flawed: float = 0.3
) -> Iterator[Case]:
    """One scan for each seed, unless it is undersampled, and so has no truth."""
    for seed in seeds:
        kind, draw = source.choose("", rng := np.random.default_rng(seed), held_out=held_out)
        if not is_fully_sampled(mask_of((scan := draw(rng).scan).kspace)):
            continue
        arguments, truths = trial_of(compressed(scan, kind), kind, flawed, rng)
        settings = dict(zip(("row_margin", "column_margin"), kind.margins, strict=True))
        settings["temperature"] = SAMPLING_TEMPERATURE * (rng.random() < 0.08)
        steps = int(rng.choice([2, 4, 12])) if rng.random() < 0.08 else None
        problem = prepare(**arguments, virtual_coils=kind.coils, mend=False, settings=settings, steps=steps)
        window = dataclasses.replace(jax.tree.map(lambda leaf: leaf[0], problem.window), lattice=None)
        method = problem.options.resolved(prior, problem.situation)
        solution, scales, evidence = jax.device_get(
            _reconstructed(Traced(window, method, prior, jax.random.key(seed)))
        )
        kept = central_block(evidence.maps.shape[1:3], truths.shape[1:])
        scales = scales * np.sqrt(truths[0].size / evidence.maps[0, ..., 0].size)
        for frame, (image, truth) in enumerate(zip(solution.image, truths, strict=True)):
            noise = solution.noise_level[frame] * min(solution.data_fit[frame], 1)
            anatomy = ndimage.binary_fill_holes(truth > 0.15 * np.percentile(truth, 99))
            seen, error, falseness = (
                part.astype(np.float16)
                for part in (
                    evidence.maps[frame, *kept],
                    np.abs(image - truth) / scales[frame],
                    falseness_of(image, truth, noise),
                )
            )
            if all(np.isfinite(part).all() for part in (seen, error, falseness)):
                statistics = frame_of(solution.statistics, frame)
                yield Case(Evidence(seen, evidence.numbers[frame]), error, falseness, anatomy, statistics)


def _loss(critic: Critic, case: tuple) -> jax.Array:
    """The error is exponentially distributed. Odds are learnt for each place, and for the slice's worst."""
    evidence, error, falseness, anatomy = jax.tree.map(jnp.float32, case)
    expected, odds = critique(critic, evidence)
    ratio, mean_log = (
        jnp.average(x, weights=anatomy + 0.05)
        for x in ((blur(error, 1.0) + _LEAST_ERROR) / expected, jnp.log(expected))
    )
    # The second term ignores the slice's level of error, whose gradient would drown that of its places.
    of_error = ratio + mean_log + 10 * (jnp.log(ratio + 1e-6) + mean_log)
    is_false, odds = jax.nn.sigmoid(jnp.log(falseness + 1e-6) / _IN_DOUBT), odds - _CAUTION
    anywhere = optax.sigmoid_binary_cross_entropy(jax.lax.top_k(odds.ravel(), 8)[0].mean(), is_false.max())
    in_place = jnp.mean(optax.sigmoid_binary_cross_entropy(odds, is_false) * (1 + 20 * is_false))
    return of_error + 0.3 * anywhere + in_place


def trained(critic: Critic, examples: Sequence[Case], steps: int, learning_rate: float) -> Critic:
    optimizer = optax.chain(
        optax.clip_by_global_norm(3.0),
        optax.adamw(
            optax.warmup_cosine_decay_schedule(0, learning_rate, steps // 20, steps), 0.95, weight_decay=0.05
        ),
    )
    optimizer = optax.apply_if_finite(optimizer, steps)
    gradient, rng, moments = tuned_jit(jax.grad(_loss)), np.random.default_rng(0), optimizer.init(critic)

    @tuned_jit
    def update(critic: Any, moments: Any, gradient: Any) -> tuple:
        changes, moments = optimizer.update(gradient, moments, critic)
        return optax.apply_updates(critic, changes), moments

    for number in rng.integers(len(examples), size=steps):
        axes, case = tuple(np.flatnonzero(rng.integers(2, size=2))), examples[number]
        flipped = jax.tree.map(lambda x, axes=axes: np.flip(x, axes) if x.ndim > 1 else x, case[:4])
        critic, moments = update(critic, moments, gradient(critic, flipped))
    return jax.device_get(critic)


def calibrated(critic: Critic, held_out: Sequence[Case]) -> Critic:
    """With the factor that makes the error bar hold `COVERAGE` of a typical scan's anatomy."""
    expected = tuned_jit(lambda critic, evidence: critique(critic, jax.tree.map(jnp.float32, evidence)).error)
    factors = [
        np.quantile((case.error / np.asarray(expected(critic, case.evidence)))[case.anatomy], COVERAGE)
        for case in held_out
        if case.anatomy.any()
    ]
    return {**critic, "coverage": np.array(np.median(factors), np.float32)} if factors else critic
