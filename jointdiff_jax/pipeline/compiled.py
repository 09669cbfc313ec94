"""The stages of `Traced`, each compiled for a batch of windows: `vmap` on each device, sharded over all.

Steps go a few at a time, to move a progress bar: JAX would not store a program with a callback in its cache.
"""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.compilation import compiler_options, compiles_slowly, single_precision
from jointdiff_jax.pipeline.batches import SPLIT, WHOLE, Batching
from jointdiff_jax.pipeline.driver import Traced
from jointdiff_jax.pipeline.finish.completion import is_worth_refining
from jointdiff_jax.pipeline.finish.outcome import Outcome, Signs
from jointdiff_jax.pipeline.finish.samples import pool
from jointdiff_jax.pipeline.options import Network
from jointdiff_jax.pipeline.prepare.plan import Plan
from jointdiff_jax.pipeline.problem import Carry, Solution, Window
from jointdiff_jax.pipeline.trace_cache import stored
from jointdiff_jax.samplers.method import Method, as_stack, frame_of

_CONFIGURATION = ("jax_default_matmul_precision", "jax_disable_most_optimizations")
_MOST_STEPS_PER_UPDATE = 8
_pool = single_precision(jax.jit(jax.vmap(pool)))

for _kind in (Outcome, Solution, Carry, Signs):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"jointdiff.{_kind.__name__}")


@single_precision
def as_arguments(method: Method, prior: Network, batching: Batching) -> tuple:
    """A setting of zero becomes None, so that what it switches off is not compiled."""
    zeros_left_out = jax.tree.map(
        lambda value: None if type(value) in (int, float, bool) and not value else value, method
    )
    arrays = jax.tree.map(lambda x: x if hasattr(x, "dtype") else np.array(x), (zeros_left_out, prior))
    return jax.device_put(arrays, batching.sharding(WHOLE))


class Programs:
    """Those for one kind of batch. Each takes what the stage before gave, and the leaves of its other inputs.

    A program compiles on a thread of its own while the next is traced.
    """

    def __init__(self, tree: Any, kinds: tuple, batching: Batching, configuration: tuple) -> None:
        """`tree` is that of a window and the shared arguments, and `kinds` their leaves' shapes and types."""
        self._tree, self._batching, self._configuration = tree, batching, configuration
        self._lock, self._started = threading.Lock(), dict[str, tuple[Future, PyTree]]()
        windows = [jax.ShapeDtypeStruct((batching.size, *shape), kind) for shape, kind in kinds[0]]
        self._inputs = windows, [jax.ShapeDtypeStruct(*kind) for kind in (*kinds[1], ((4,), np.uint32))]
        self._begin = jax.jit(functools.partial(self._over_windows, "begin", None))  # traced only once
        for stage in ("begin", "take_steps", "finish"):
            self.program(stage)

    def _over_windows(self, stage: str, earlier: PyTree, windows: list, shared: list) -> PyTree:
        *arrays, (seed, number, first, stop) = shared
        window, (method, prior) = self._tree.unflatten(windows + arrays)
        method = jax.tree.map(lambda x: 0 if x is None else x, method, is_leaf=lambda x: x is None)

        def one(earlier: PyTree, window: Window) -> PyTree:
            window = dataclasses.replace(window, lattice=None) if stage == "finish" else window
            stages = Traced(window, method, prior, jax.random.key(seed)).for_sample(number)
            if stage == "take_steps":
                return stages.take_steps(earlier, first.astype(np.int32), stop.astype(np.int32))
            return (
                stages.begin()
                if stage == "begin"
                else (stages.mend if stage == "mend" else stages.finish)(earlier)
            )

        if len(window.lead) > 1:
            return jax.vmap(one)(earlier, window)
        return as_stack(one(*frame_of((earlier, window), 0)))  # under `vmap`, a choice computes both branches

    def _on_leaves(self, stage: str, earlier: PyTree, *inputs: list) -> PyTree:
        """A `Run` passes as its leaves, since a program from the trace cache could not rebuild it."""
        if stage == "begin":
            return jax.tree.leaves(self._begin(*inputs))
        if stage != "mend":
            earlier = jax.tree.unflatten(jax.tree.structure(self._begin.eval_shape(*inputs)), earlier)
        result = self._over_windows(stage, earlier, *inputs)
        return jax.tree.leaves(result) if stage == "take_steps" else result

    def program(self, stage: str) -> Future:
        """Few scans have flaws, or the SNR to "refine", so those stages are compiled only when one does."""
        with (
            self._lock,
            jax.default_matmul_precision(self._configuration[0]),
        ):  # this thread may not be the user's
            if stage not in self._started:
                earlier = (
                    [] if stage == "begin" else self._started["finish" if stage == "mend" else "begin"][1]
                )
                self._started[stage] = self._start(stage, earlier)
        return self._started[stage][0]

    @single_precision
    def _start(self, stage: str, earlier: PyTree) -> tuple[Future, PyTree]:
        (_, devices, is_brief), specs, split = (
            self._batching,
            (SPLIT, SPLIT, WHOLE),
            self._batching.sharding(SPLIT),
        )

        def inputs(shares: tuple[int, ...], shardings: Iterable) -> list:
            def kind(share: int, sharding: Any, x: Any) -> jax.ShapeDtypeStruct:
                return jax.ShapeDtypeStruct(
                    (*(n // share for n in x.shape[:1]), *x.shape[1:]), x.dtype, sharding=sharding
                )

            parts = zip((earlier, *self._inputs), shares, shardings, strict=True)
            return [jax.tree.map(functools.partial(kind, *how), part) for part, *how in parts]

        function: Any = functools.partial(self._on_leaves, stage)
        function.__name__ = stage
        function = stored(
            function, inputs((len(devices),) * 2 + (1,), [None] * 3), (stage, self._tree, self._configuration)
        )
        if len(devices) > 1:
            function = jax.shard_map(
                function, mesh=split.mesh, in_specs=specs, out_specs=SPLIT, check_vma=False
            )
        jitted = jax.jit(function, out_shardings=split, donate_argnums=(0,) * (stage == "take_steps"))
        lowered = jitted.lower(*inputs((1, 1, 1), map(self._batching.sharding, specs)))
        matrix = self._tree.unflatten(range(self._tree.num_leaves))[0].matrix
        is_sparing = is_brief or compiles_slowly(math.prod(matrix))
        level = (1 if is_sparing else None) if stage in ("take_steps", "mend") else 1 - is_brief
        options = compiler_options(devices[0].platform, level=level)
        return ThreadPoolExecutor(1).submit(lowered.compile, options), lowered.out_info


_programs, _making = functools.lru_cache(64)(Programs), threading.Lock()


def jax_configuration() -> tuple:
    """What shapes a program, as the calling thread has it."""
    return tuple(jax.config.values[name] for name in _CONFIGURATION)


def programs_for(window: Window, arguments: tuple, batching: Batching, configuration: tuple) -> Programs:
    kinds = tuple(tuple((x.shape, x.dtype) for x in jax.tree.leaves(part)) for part in (window, arguments))
    with _making:  # or two batches would both compile them
        return _programs(jax.tree.structure((window, arguments)), kinds, batching, configuration)


@dataclasses.dataclass(frozen=True)
class Compiled:
    """The stages for one batch. Its results stay on the devices."""

    programs: Programs
    leaves: list[jax.Array]  # of its windows
    arguments: tuple
    plan: Plan
    report: Callable[[float], object]
    number: int = 0  # of the stochastic run

    def _call(self, stage: str, earlier: PyTree, first: int = 0, stop: int = 0) -> PyTree:
        shared = [
            *jax.tree.leaves(self.arguments),
            np.array([self.plan.options.seed, self.number, first, stop], np.uint32),
        ]
        return jax.block_until_ready(self.programs.program(stage).result()(earlier, self.leaves, shared))

    def for_sample(self, number: int) -> "Compiled":
        return dataclasses.replace(self, number=number)

    def begin(self) -> PyTree:
        return self._call("begin", [])

    def take_steps(self, run: PyTree) -> PyTree:
        steps = self.plan.method.steps
        # Each call pays for fresh scratch memory, so only a lone window, with no other progress, makes many.
        stride = min(1 + steps // (8 if len(self.leaves[0]) == 1 else 1), _MOST_STEPS_PER_UPDATE)
        for first in range(0, steps or 1, stride):
            run = self._call("take_steps", run, first, stop := min(first + stride, steps))
            self.report((self.number + (stop / steps if steps else 1)) / self.plan.options.runs)
        return run

    def finish(self, run: PyTree) -> Outcome:
        outcome = self._call("finish", run)
        unexplained = np.asarray(outcome.solution.statistics["unexplained"])
        return (
            self._call("refine", run)
            if self.plan.lattice and is_worth_refining(unexplained).any()
            else outcome
        )

    def mend(self, plain: Outcome) -> Outcome:
        is_flawed = self.plan.mends and np.any(jax.device_get((plain.signs.has_spikes, plain.signs.in_lines)))
        return self._call("mend", plain) if is_flawed else plain

    def pooled(self, one_run: Callable, count: int) -> tuple[Solution, Carry]:
        solution, first, carry = one_run(0)
        samples = [jax.device_get(first), *(jax.device_get(one_run(number)[1]) for number in range(1, count))]
        return _pool(solution, jax.tree.map(lambda *leaves: np.stack(leaves, 1), *samples)), carry
