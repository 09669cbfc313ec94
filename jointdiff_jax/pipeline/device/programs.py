"""The stages of `solve`, compiled for a batch of windows: `vmap` on each device, sharded over all."""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.compilation import compiler_options, single_precision
from jointdiff_jax.pipeline.device.batches import Batching
from jointdiff_jax.pipeline.device.trace_cache import stored
from jointdiff_jax.pipeline.prepare.plan import stacked
from jointdiff_jax.pipeline.problem import Carry, Setup, Solution, Window
from jointdiff_jax.pipeline.solve.error_bar import Sample
from jointdiff_jax.pipeline.solve.stages import Controls, begin, finish, take_steps

_SPLIT, _WHOLE = PartitionSpec("slice"), PartitionSpec()
_CONFIGURATION = ("jax_default_matmul_precision", "jax_disable_most_optimizations")
for _kind in (Solution, Sample, Carry):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"jointdiff.{_kind.__name__}")


def _sharding(batching: Batching, spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(Mesh(np.array(batching.devices), ("slice",)), spec)


def to_devices(windows: Sequence[Window], batching: Batching, threads: Executor) -> list[jax.Array]:
    """The arrays of a batch, which is filled up with repeats. Each device's share is stacked on a thread."""
    shares = np.resize(range(len(windows)), batching.size).reshape(len(batching.devices), -1)

    def put(share: np.ndarray, device: jax.Device) -> list[jax.Array]:
        return jax.device_put(jax.tree.leaves(stacked([windows[index] for index in share])), device)

    sharding = _sharding(batching, _SPLIT)
    return [
        jax.make_array_from_single_device_arrays((batching.size, *parts[0].shape[1:]), sharding, list(parts))
        for parts in zip(*threads.map(put, shares, batching.devices), strict=True)
    ]


def as_arguments(controls: Controls, batching: Batching) -> Controls:
    """`key` is a seed here. A setting of zero becomes None, so that what it switches off is not compiled."""

    def as_array(value: Any) -> Any:
        return (
            value if hasattr(value, "dtype") else np.array(value, jax.dtypes.canonicalize_dtype(type(value)))
        )

    with jax.enable_x64(False):
        controls = controls._replace(settings=jax.tree.map(lambda value: value or None, controls.settings))
        return jax.device_put(jax.tree.map(as_array, controls), _sharding(batching, _WHOLE))


def _as_controls(arguments: Controls) -> Controls:
    settings = jax.tree.map(
        lambda value: 0 if value is None else value, arguments.settings, is_leaf=lambda x: x is None
    )
    return arguments._replace(key=jax.random.key(arguments.key), settings=settings)


def _over_windows(stage: Callable[..., PyTree], run: PyTree, windows: Window, controls: Controls) -> PyTree:
    """A lone window goes without `vmap`, under which a choice would compute both of its branches."""
    if len(windows.lead) > 1:
        return jax.vmap(stage, (0, 0, None))(run, windows, controls)
    run, window = jax.tree.map(lambda leaf: leaf[0], (run, windows))
    return jax.tree.map(lambda leaf: leaf[None], stage(run, window, controls))


class Programs:
    """The stages for one kind of batch. Each takes the leaves of the run, of the windows and of the controls.

    A stage compiles on a thread of its own while the next is traced.
    """

    def __init__(
        self, setup: Setup, structure: Any, kinds: tuple, batching: Batching, configuration: tuple
    ) -> None:
        """`kinds` are the shapes and types of one window's leaves, and those of the controls'."""
        self._structure, self._kinds, self._batching = structure, ((), *kinds), batching
        self._configuration, self._lock = configuration, threading.Lock()
        self._run_structure: Any = None
        self._setup, self._plain = setup, setup._replace(lattice=None)
        self.begin, self.take_steps, self.finish = (
            self._start(stage, self._plain) for stage in (begin, take_steps, finish)
        )
        self._refining: Future | None = None

    @property
    def refining_finish(self) -> Future | None:
        """Few scans have the SNR that refinement needs, so this is compiled when one does."""
        with self._lock:
            if self._refining is None and self._setup.lattice is not None:
                self._refining = self._start(finish, self._setup)
        return self._refining

    def _on_leaves(self, stage: Callable[..., PyTree], setup: Setup) -> Callable[..., PyTree]:
        def call(run: list[jax.Array], windows: list[jax.Array], arguments: list[jax.Array]) -> PyTree:
            if run and self._run_structure is None:  # `begin` came from the trace cache
                jax.eval_shape(self._on_leaves(begin, setup), [], windows, arguments)
            whole = jax.tree.unflatten(self._run_structure, run) if run else None
            batch, shared = jax.tree.unflatten(self._structure, windows + arguments)
            result = _over_windows(functools.partial(stage, setup), whole, batch, _as_controls(shared))
            if stage is not finish:
                result, self._run_structure = jax.tree.flatten(result)
            return result

        call.__name__ = stage.__name__
        return call

    def _inputs(self, size: int, *shardings: NamedSharding | None) -> list[list[jax.ShapeDtypeStruct]]:
        return [
            [jax.ShapeDtypeStruct((*leading, *shape), kind, sharding=sharding) for shape, kind in kinds]
            for kinds, leading, sharding in zip(self._kinds, ([size], [size], []), shardings, strict=True)
        ]

    @single_precision
    def _start(self, stage: Callable[..., PyTree], setup: Setup) -> Future:
        (size, devices), specs = self._batching, (_SPLIT, _SPLIT, _WHOLE)
        split, _, whole = (_sharding(self._batching, spec) for spec in specs)
        identity = stage.__name__, setup, self._structure, self._configuration
        function = stored(
            self._on_leaves(stage, setup), self._inputs(size // len(devices), None, None, None), identity
        )
        if len(devices) > 1:
            function = jax.shard_map(
                function, mesh=split.mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
            )
        jitted = jax.jit(function, out_shardings=split, donate_argnums=(0,) * (stage is take_steps))
        lowered = jitted.lower(*self._inputs(size, split, split, whole))
        if stage is begin:
            self._kinds = ([(leaf.shape[1:], leaf.dtype) for leaf in lowered.out_info], *self._kinds[1:])
        thread = ThreadPoolExecutor(1)
        options = compiler_options(
            devices[0].platform, devices=len(devices), is_light=stage is not take_steps
        )
        compiling = thread.submit(lowered.compile, options)
        thread.shutdown(wait=False)
        return compiling


_programs = functools.lru_cache(64)(Programs)


def programs_for(setup: Setup, window: Window, controls: Controls, batching: Batching) -> Programs:
    kinds = tuple(
        tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(part)) for part in (window, controls)
    )
    configuration = tuple(jax.config.values[name] for name in _CONFIGURATION)
    return _programs(setup, jax.tree.structure((window, controls)), kinds, batching, configuration)
