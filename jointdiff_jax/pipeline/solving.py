"""Run a sampler on planned slices, chunk by chunk."""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.pipeline.batching import chunk_layout, over_slices, slices_per_chunk
from jointdiff_jax.pipeline.methods import MethodSettings
from jointdiff_jax.pipeline.prepare.planning import Plan
from jointdiff_jax.pipeline.stages import SliceData, SliceResult, begin, finish, take_steps
from jointdiff_jax.samplers.fold import Sampler

_MOST_STEPS_PER_UPDATE = 8


def _chunks(plans: list[Plan], size: int) -> list[list[int]]:
    """The slices' indices, in groups of at most `size` that one compiled program can run."""
    kinds: dict[object, list[int]] = {}
    for index, (data, settings, *_) in enumerate(plans):
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(data))
        kinds.setdefault((jax.tree.structure(data), shapes, settings), []).append(index)
    return [
        members[start : start + size] for members in kinds.values() for start in range(0, len(members), size)
    ]


def _run_chunk(
    sampler: Sampler,
    data: SliceData,
    devices: int,
    key: jax.Array,
    shared: tuple[PyTree, MethodSettings],
    completes: bool,
    report: Callable[[float], None],
) -> SliceResult:
    """One sample for a stack of slices. All get the same key, so none depends on its place in the stack."""
    prior, settings = shared
    start_key, step_key = jax.random.split(key)
    physical, virtual, state = over_slices(begin, sampler, devices)(data, (start_key, settings))
    # Each call pays for fresh scratch memory, so only a lone slice, which has no other progress, makes many.
    is_alone = len(data.kspace) == 1
    stride = min(1 + settings.steps // (8 if is_alone else 1), _MOST_STEPS_PER_UPDATE)
    for first in range(0, settings.steps, stride):
        stop = min(first + stride, settings.steps)
        state = over_slices(take_steps, sampler, devices)(
            (virtual, state), (step_key, first, stop, prior, settings)
        )
        jax.block_until_ready(state)
        report((stop - first) / settings.steps)
    if settings.steps == 0:
        report(1.0)
    finished = over_slices(finish, (sampler, completes), devices)((physical, virtual, state, data), settings)
    return jax.device_get(finished)


def solve(
    sampler: Sampler,
    plans: list[Plan],
    shape: tuple[int, int],
    *,
    network: PyTree = None,
    completes: bool = True,
    seed: int = 0,
    samples: int = 1,
    progress: Callable[[float], object] | None = None,
) -> Iterator[tuple[int, int, SliceResult]]:
    """(sample, slice, its result) for each of both, with images of `shape`."""
    frames = math.prod(plans[0].data.kspace.shape[:-3])
    size, devices = chunk_layout(len(plans), slices_per_chunk(plans[0].data.kspace.shape[-3], *shape, frames))
    groups = _chunks(plans, size)
    done = 0.0

    def report(share: float) -> None:
        nonlocal done
        done += share / (len(groups) * samples)
        if progress is not None:
            progress(min(round(done, 9), 1.0))

    for members in groups:
        shared = (network, plans[members[0]].settings)
        chunk = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(plans[i].data for i in np.resize(members, size))
        )
        for sample in range(samples):
            key = jax.random.fold_in(jax.random.key(seed), sample)
            results = _run_chunk(sampler, chunk, devices, key, shared, completes, report).cropped_to(shape)
            for place, index in enumerate(members):
                yield sample, index, results.at(place)
