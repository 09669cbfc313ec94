"""Batches as a pure function of (seed, step, example), made ahead of the step that needs them."""

import collections
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from ml_collections import ConfigDict
from threadpoolctl import threadpool_limits

from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.data.patches import make_patch
from jointdiff_jax.training.objective import Batch

_BATCHES_AHEAD = 3


def make_batch(
    cache: ImageCache,
    pool: np.ndarray,
    data: ConfigDict,
    *,
    seed: int,
    step: int,
    examples: Iterable[int],
    channels: int,
) -> Batch:
    """Those `examples` of a step's batch, cut from the images numbered in `pool`."""
    patches, is_complex = [], []
    for example in examples:
        rng = np.random.default_rng([seed, step, example])
        is_complex.append(rng.random() < data.complex_fraction)
        patches.append(make_patch(cache[pool[rng.integers(len(pool))]], data, is_complex[-1], rng))
    stacked = np.stack(patches)
    return Batch(np.stack([stacked.real, stacked.imag][:channels], axis=-1), np.array(is_complex))


def prefetched(make: Callable[[int], Batch], steps: range, *, threads: int) -> Generator[Batch]:
    """`make(step)` for each step in order, computed in background threads."""
    pending: collections.deque[Future[Batch]] = collections.deque()
    # After each small product, BLAS's idle threads would spin on the cores that XLA needs.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as workers:
        for step in steps:
            pending.append(workers.submit(make, step))
            if len(pending) >= threads + _BATCHES_AHEAD:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
