"""Run a function of one slice on many: `vmap` on each device, sharded over this process's devices."""

import functools
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.pipeline.programs import stored

_COIL_IMAGE_COPIES = 24
_NETWORK_BYTES_PER_PIXEL = 6000  # enough for the paper's network
_CPU_BYTES = 2**28
_MOST_PER_DEVICE = 32


def slices_per_chunk(coils: int, rows: int, columns: int, frames: int = 1) -> int:
    """How many slices, or positions with this many frames, fit on the devices together."""
    devices = jax.local_devices()
    limit = (devices[0].memory_stats() or {}).get("bytes_limit")
    budget = _CPU_BYTES if limit is None else limit // 2
    needed = frames * rows * columns * (8 * coils * _COIL_IMAGE_COPIES + _NETWORK_BYTES_PER_PIXEL)
    return len(devices) * int(np.clip(budget // needed, 1, _MOST_PER_DEVICE))


def _gains_from_batches() -> bool:
    return jax.default_backend() != "cpu"


def chunk_layout(count: int, most: int) -> tuple[int, int]:
    """(slices per chunk, devices): equal chunks, so that one compiled program serves them all."""
    devices = min(jax.local_device_count(), count)
    if not _gains_from_batches():  # then any number of slices shares a program
        return devices, devices
    chunks = -(-count // most)
    return devices * -(-count // (chunks * devices)), devices


@functools.cache
def over_slices(function: Callable[..., PyTree], static: Hashable, devices: int) -> Callable[..., PyTree]:
    """Compile `function(static, per_slice, shared)` for a leading slice axis on `per_slice`."""
    batched = stored(jax.vmap(functools.partial(function, static), in_axes=(0, None)), (function, static))
    if devices > 1:
        mesh = Mesh(np.array(jax.local_devices()[:devices]), ("slice",))
        split = PartitionSpec("slice")
        batched = jax.shard_map(
            batched, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
        )
    return tuned_jit(batched)
