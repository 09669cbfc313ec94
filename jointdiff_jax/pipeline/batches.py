"""How many windows go through the devices at once, and how they get there."""

import itertools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jointdiff_jax.aliases import PyTree

SPLIT, WHOLE = PartitionSpec("slice"), PartitionSpec()
# Fitted to what XLA reports for an A100; tests/gpu holds them to it.
_COIL_IMAGE_COPIES, _COIL_IMAGE_COPIES_OFF_GRID = 11, 13
_BYTES_PER_PIXEL = {"compact": 200, "varnet": 1000}  # of a network
_BYTES_PER_PIXEL_OTHERWISE = 6000  # enough for the paper's
_CPU_BYTES, _USUAL_GPU_BYTES = 2**28, 12 * 2**30
_SHARE_OF_MEMORY = 4  # two batches are under way, and each may need more than its estimate
_SIZES = 1, 4, 16  # on each device: few, since compiling takes far longer than solving some repeats


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """A lone tree is not copied."""
    return jax.tree.map(lambda *parts: np.stack(parts) if parts[1:] else np.asarray(parts[0])[None], *trees)


class Batching(NamedTuple):
    size: int  # a multiple of the number of devices
    devices: tuple[jax.Device, ...]
    is_brief: bool = False  # the whole scan is solved far sooner than its programs are compiled

    def sharding(self, spec: PartitionSpec) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("slice",)), spec)

    def smaller(self) -> "Batching | None":
        """The next smaller batch, if there is one."""
        sizes = [len(self.devices) * size for size in _SIZES if len(self.devices) * size < self.size]
        return self._replace(size=sizes[-1]) if sizes else None

    def to_devices(self, windows: Sequence[PyTree], threads: Executor) -> list[jax.Array]:
        """The leaves of a batch, filled up with repeats. Windows are sent on threads, and stacked there."""
        shares = np.resize(range(len(windows)), self.size).reshape(len(self.devices), -1).tolist()

        def put(index: int, device: jax.Device) -> list[jax.Array]:
            return jax.device_put(jax.tree.leaves(stacked([windows[index]])), device)

        def joined(*parts: jax.Array) -> jax.Array:
            shape = self.size, *parts[0].shape[1:]
            return jax.make_array_from_single_device_arrays(shape, self.sharding(SPLIT), list(parts))

        places = [[(n, device) for n in share] for share, device in zip(shares, self.devices, strict=True)]
        sent = {place: threads.submit(put, *place) for place in dict.fromkeys(itertools.chain(*places))}
        on_each = ([sent[place].result() for place in share] for share in places)
        return list(map(joined, *(_concatenated(parts) if parts[1:] else parts[0] for parts in on_each)))


@jax.jit
def _concatenated(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *trees)


def local_devices() -> list[jax.Device]:
    """All of this process's, unless the user's program has chosen one with `jax.default_device`."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def bytes_per_frame(
    coils: int, shape: tuple[int, int], network: object = None, *, is_cartesian: bool = True
) -> int:
    """The device memory for solving one slice: its data, its result and scratch."""
    copies = _COIL_IMAGE_COPIES if is_cartesian else _COIL_IMAGE_COPIES_OFF_GRID
    name = getattr(network, "architecture", {}).get("name", "")
    in_network = 0 if network is None else _BYTES_PER_PIXEL.get(name, _BYTES_PER_PIXEL_OTHERWISE)
    return math.prod(shape) * (8 * coils * copies + in_network)


def _most_per_device(device: jax.Device, needed: int) -> int:
    limit = (device.memory_stats() or {}).get("bytes_limit", _USUAL_GPU_BYTES)
    room = limit // _SHARE_OF_MEMORY if _gains_from_batches(device) else _CPU_BYTES
    return int(np.clip(room // needed, 1, _SIZES[-1]))


def slices_per_chunk(coils: int, rows: int, columns: int) -> int:
    """How many slices to give to one call of `reconstruct`, so that the devices are busy."""
    devices = local_devices()
    return len(devices) * _most_per_device(devices[0], bytes_per_frame(coils, (rows, columns)))


def _gains_from_batches(device: jax.Device) -> bool:
    return device.platform != "cpu"


def batching(count: int, needed: int) -> Batching:
    """Equal batches for `count` windows of `needed` bytes, so that one program serves them."""
    devices = tuple(local_devices()[:count])
    # A CPU takes one window at a time, and then any number of them shares a program.
    most = _most_per_device(devices[0], needed) if _gains_from_batches(devices[0]) else 1
    sizes = [len(devices) * size for size in _SIZES if size <= most]
    return Batching(next((size for size in sizes if size >= count), sizes[-1]), devices)
