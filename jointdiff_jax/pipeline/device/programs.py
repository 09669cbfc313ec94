"""The stages of `solve`, compiled for a batch of windows: `vmap` on each device, sharded over all."""

import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.compilation import compiler_options, compiles_slowly, single_precision
from jointdiff_jax.pipeline.device.batches import SPLIT, WHOLE, Batching
from jointdiff_jax.pipeline.device.trace_cache import stored
from jointdiff_jax.pipeline.mending.passes import finish_and_mend
from jointdiff_jax.pipeline.problem import Carry, Setup, Solution, Window
from jointdiff_jax.pipeline.solve.completion import is_worth_refining
from jointdiff_jax.pipeline.solve.error_bar import Sample
from jointdiff_jax.pipeline.solve.finish import finish
from jointdiff_jax.pipeline.solve.stages import Controls, begin, take_steps

_CONFIGURATION = ("jax_default_matmul_precision", "jax_disable_most_optimizations")
_MOST_STEPS_PER_UPDATE = 8
for _kind in (Solution, Sample, Carry):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"jointdiff.{_kind.__name__}")


@single_precision
def as_arguments(controls: Controls, batching: Batching) -> Controls:
    """`key` is a seed here. A setting of zero becomes None, so that what it switches off is not compiled."""
    controls = controls._replace(settings=jax.tree.map(lambda value: value or None, controls.settings))
    arrays = jax.tree.map(lambda value: value if hasattr(value, "dtype") else np.array(value), controls)
    return jax.device_put(arrays, batching.sharding(WHOLE))


def _over_windows(stage: Callable[..., PyTree], run: PyTree, windows: Window, arguments: Controls) -> PyTree:
    """A lone window goes without `vmap`, under which a choice would compute both of its branches."""
    settings = jax.tree.map(lambda x: 0 if x is None else x, arguments.settings, is_leaf=lambda x: x is None)
    controls = arguments._replace(key=jax.random.key(arguments.key), settings=settings)
    if len(windows.lead) > 1:
        return jax.vmap(stage, (0, 0, None))(run, windows, controls)
    run, window = jax.tree.map(lambda leaf: leaf[0], (run, windows))
    return jax.tree.map(lambda leaf: leaf[None], stage(run, window, controls))


class Programs:
    """The stages for one kind of batch. Each takes the leaves of the run, of the windows and of the controls.

    A stage compiles on a thread of its own while the next is traced.
    """

    def __init__(
        self, setup: Setup, tree: Any, kinds: tuple, batching: Batching, configuration: tuple
    ) -> None:
        """`kinds` are the shapes and types of one window's leaves, and those of the controls'."""
        self._setup, self._tree, self._kinds, self._batching = setup, tree, ((), *kinds), batching
        self._configuration, self._lock = configuration, threading.Lock()
        self._run_tree: Any = None
        self._rare: dict[Callable[..., PyTree], Future] = {}
        self.stages = [
            self._start(stage, setup._replace(lattice=None)) for stage in (begin, take_steps, finish)
        ]

    def rare_finish(self, stage: Callable[..., PyTree]) -> Future:
        """Few scans have flaws, or the SNR that refinement needs, so these are compiled when one does."""
        with self._lock:
            if stage not in self._rare:
                self._rare[stage] = self._start(stage, self._setup)
        return self._rare[stage]

    def _on_leaves(self, stage: Callable[..., PyTree], setup: Setup) -> Callable[..., PyTree]:
        @functools.wraps(stage, ("__name__",))
        def call(run: list[jax.Array], windows: list[jax.Array], arguments: list[jax.Array]) -> PyTree:
            if run and self._run_tree is None:  # `begin` came from the trace cache
                jax.eval_shape(self._on_leaves(begin, setup), [], windows, arguments)
            state = self._run_tree.unflatten(run) if run else None
            result = _over_windows(
                functools.partial(stage, setup), state, *self._tree.unflatten(windows + arguments)
            )
            if stage in (begin, take_steps):
                result, self._run_tree = jax.tree.flatten(result)
            return result

        return call

    def _inputs(self, size: int, shardings: list) -> list[list[jax.ShapeDtypeStruct]]:
        return [
            [jax.ShapeDtypeStruct((*leading, *shape), kind, sharding=sharding) for shape, kind in kinds]
            for kinds, leading, sharding in zip(self._kinds, ([size], [size], []), shardings, strict=True)
        ]

    @single_precision
    def _start(self, stage: Callable[..., PyTree], setup: Setup) -> Future:
        (size, devices, _), specs, split = (
            self._batching,
            (SPLIT, SPLIT, WHOLE),
            self._batching.sharding(SPLIT),
        )
        identity = stage.__name__, setup, self._tree, self._configuration
        with jax.default_matmul_precision(self._configuration[0]):  # the user's thread may be another
            function = stored(
                self._on_leaves(stage, setup), self._inputs(size // len(devices), [None] * 3), identity
            )
            if len(devices) > 1:
                function = jax.shard_map(
                    function, mesh=split.mesh, in_specs=specs, out_specs=SPLIT, check_vma=False
                )
            jitted = jax.jit(function, out_shardings=split, donate_argnums=(0,) * (stage is take_steps))
            lowered = jitted.lower(*self._inputs(size, list(map(self._batching.sharding, specs))))
        if stage is begin:
            self._kinds = ([(leaf.shape[1:], leaf.dtype) for leaf in lowered.out_info], *self._kinds[1:])
        is_sparing = self._batching.is_brief or compiles_slowly(math.prod(setup.matrix))
        has_steps = stage in (take_steps, finish_and_mend)
        level = (1 if is_sparing else None) if has_steps else 1 - self._batching.is_brief
        options = compiler_options(devices[0].platform, level=level)
        return ThreadPoolExecutor(1).submit(lowered.compile, options)

    def run(
        self, windows: list[jax.Array], controls: Controls, steps: int, report: Callable[[float], object]
    ) -> tuple[Solution, Sample, Carry]:
        """One run of a batch, a few steps at a time. The results stay on the devices."""

        def call(stage: Future, run: PyTree, first: int = 0, stop: int = 0) -> PyTree:
            arguments = jax.tree.leaves(controls._replace(first=np.int32(first), stop=np.int32(stop)))
            return jax.block_until_ready(stage.result()(run, windows, arguments))

        # Each call pays for fresh scratch memory, so only a lone window, with no other progress, makes many.
        stride = min(1 + steps // (8 if self._batching.size == 1 else 1), _MOST_STEPS_PER_UPDATE)
        run = call(self.stages[0], [])
        for first in range(0, steps, stride):
            run = call(self.stages[1], run, first, stop := min(first + stride, steps))
            report(stop / steps)
        results = call(self.stages[2], run)
        has_flaw, unexplained = jax.device_get((results[3], results[0].statistics["unexplained"]))
        if self._setup.mends and has_flaw.any():
            results = call(self.rare_finish(finish_and_mend), run, 0, steps)
        elif self._setup.lattice and is_worth_refining(unexplained).any():
            results = call(self.rare_finish(finish), run)
        if not steps:
            report(1.0)
        return results[:3]


_programs, _making = functools.lru_cache(64)(Programs), threading.Lock()


def jax_configuration() -> tuple:
    """What shapes a program, as the calling thread has it."""
    return tuple(jax.config.values[name] for name in _CONFIGURATION)


def programs_for(
    setup: Setup, window: Window, controls: Controls, batching: Batching, configuration: tuple
) -> Programs:
    kinds = tuple(tuple((x.shape, x.dtype) for x in jax.tree.leaves(part)) for part in (window, controls))
    with _making:  # or two batches would both compile them
        return _programs(setup, jax.tree.structure((window, controls)), kinds, batching, configuration)
