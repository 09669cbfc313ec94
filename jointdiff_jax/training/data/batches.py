"""Batches as a pure function of (seed, step, example), made ahead of the step that needs them."""

import collections
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future

import jax
import numpy as np
from ml_collections import ConfigDict
from threadpoolctl import threadpool_limits

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.pipeline.schedule import host_threads
from jointdiff_jax.training.data.augmentation import augmented
from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.data.patches import Cut, cut_patch
from jointdiff_jax.training.objective import Batch

_BATCHES_AHEAD = 3


_augmented = tuned_jit(augmented, static_argnames=("patch", "channels", "gradient_echoes"))


def cut_batch(
    cache: ImageCache, pool: np.ndarray, data: ConfigDict, *, seed: int, step: int, examples: Iterable[int]
) -> Cut:
    """All the host's work: those `examples` of a step's batch, cut from the images numbered in `pool`."""
    cuts = []
    for example in examples:
        rng = np.random.default_rng([seed, step, example])
        is_complex = rng.random() < data.complex_fraction
        cuts.append(cut_patch(cache[pool[rng.integers(len(pool))]], data, is_complex, rng))
    return jax.tree.map(lambda *parts: np.array(parts), *cuts)


def augment(cuts: Cut, data: ConfigDict, channels: int) -> Batch:
    return _augmented(
        cuts, patch=data.patch, channels=channels, gradient_echoes=data.gradient_echo_fraction > 0
    )


def prefetched(make: Callable[[int], PyTree], steps: range, *, threads: int) -> Generator[PyTree]:
    """`make(step)` for each step in order, computed in background threads."""
    pending: collections.deque[Future[PyTree]] = collections.deque()
    # After each small product, BLAS's idle threads would spin on the cores that XLA needs.
    with threadpool_limits(1, "blas"), host_threads(threads) as workers:
        for step in steps:
            pending.append(workers.submit(make, step))
            if len(pending) >= threads + _BATCHES_AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
