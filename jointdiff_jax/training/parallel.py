"""Data parallelism: every device holds the whole state and a share of each batch."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from ml_collections import ConfigDict

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.errors import InputError
from jointdiff_jax.launch import core_count, has_chosen_cpu_devices, local_gpus, process_share

_LOOPBACK = ("localhost:", "127.", "[::1]:")
_MEETING_SECONDS = 5
_CORES_FOR_DEVICES, _MOST_DATA_PROCESSES = 2, 16


def join_processes(*, coordinator: str | None = None, share: tuple[int, int] | None = None) -> None:
    """Connect to the other processes of this launch, if there are any. Call it before any other JAX work."""
    index, count = share or process_share()
    coordinator = coordinator or os.environ.get("JOINTDIFF_COORDINATOR")
    is_manual = share is not None or "JOINTDIFF_PROCESS_COUNT" in os.environ
    if count == 1:
        if coordinator and not is_manual:
            raise InputError("A coordinator needs processes. Add --process INDEX/COUNT, or drop it.")
        return
    if coordinator is None and is_manual:
        raise InputError(f"{count} processes need a meeting point. Add --coordinator HOST:PORT of process 0.")
    if coordinator is not None and not coordinator.rpartition(":")[2].isdecimal():
        raise InputError(f"The coordinator {coordinator!r} has no port. Write it as HOST:PORT.")
    is_local = coordinator is not None and coordinator.startswith(_LOOPBACK)
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    jax.distributed.initialize(
        coordinator,
        count,
        index,
        cluster_detection_method="deactivate" if is_manual else "slurm",
        local_device_ids=None
        if is_manual
        else local_gpus(),  # JAX's own choice is the task's number on its node
        coordinator_bind_address=coordinator if is_local else None,  # the default is every interface
    )
    # On jax 0.12, CPU processes hang in an all-reduce unless their programs are identical. They are not
    # if one has it from the cache, or traced it under another call stack.
    if jax.default_backend() == "cpu":
        jax.config.update("jax_enable_compilation_cache", False)
        jax.config.update("jax_traceback_in_locations_limit", 0)


def any_process(*values: float) -> list[float]:
    """The largest of each flag or time: processes must stop and save at the same step, and share a clock."""
    if jax.process_count() == 1:
        return list(values)
    return np.max(multihost_utils.process_allgather(np.array(values, np.float32)), 0).tolist()


def data_processes(config: ConfigDict) -> int:
    """How many make the batches. A CPU needs its cores to train."""
    spare = 0 if jax.default_backend() == "cpu" else core_count() - _CORES_FOR_DEVICES
    return config.compute.data_processes or int(np.clip(spare, 0, _MOST_DATA_PROCESSES))


def on_first_process(work: Callable[[], object]) -> None:
    """The others wait for it, and fail if it fails."""
    if jax.process_count() == 1:
        work()
        return
    is_first = jax.process_index() == 0
    with ThreadPoolExecutor(1) as worker:
        outcome = worker.submit(work if is_first else lambda: None)
        # Meet every few seconds: reading an archive may take longer than a collective is willing to wait.
        while any_process(bool(wait([outcome], _MEETING_SECONDS).not_done))[0]:
            pass
    (has_failed,) = any_process(outcome.exception() is not None)
    outcome.result()
    if has_failed:
        raise InputError("Process 0 could not prepare the run. Its message gives the cause.")


def to_host(tree: PyTree) -> PyTree:
    """NumPy copies of replicated arrays."""
    return jax.tree.map(lambda array: np.array(array.addressable_data(0)), tree)


def devices_for(config: ConfigDict) -> list[jax.Device]:
    """All of them. Where the command made a device of each core, only as many as share a batch evenly."""
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    if jax.default_backend() != "cpu" or jax.process_count() > 1 or has_chosen_cpu_devices():
        return devices
    size = config.batch_size // config.compute.accumulation
    return devices[: max(count for count in range(1, len(devices) + 1) if size % count == 0)]


class Placement:
    """Where arrays live on the devices of all processes."""

    def __init__(self, config: ConfigDict) -> None:
        mesh = Mesh(np.array(devices_for(config)), ("batch",))
        self.replicated = NamedSharding(mesh, PartitionSpec())
        self.divided = NamedSharding(mesh, PartitionSpec("batch"))

    def local_examples(self, batch_size: int) -> list[int]:
        """The examples of a batch that this process's devices get."""
        shares = self.divided.addressable_devices_indices_map((batch_size,)).values()
        return sorted(example for share in shares if share for example in range(batch_size)[share[0]])

    def divide(self, local: PyTree, batch_size: int) -> PyTree:
        """The whole batch, from each process's local examples."""
        return jax.tree.map(
            lambda part: jax.make_array_from_process_local_data(
                self.divided, part, (batch_size, *part.shape[1:])
            ),
            local,
        )

    def replicate(self, tree: PyTree) -> PyTree:
        """Every process must pass the same values."""
        return jax.tree.map(
            lambda leaf: jax.make_array_from_process_local_data(self.replicated, np.array(leaf), leaf.shape),
            tree,
        )
