"""The HDF5 result file. docs/formats.md lists its contents."""

import io
import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jointdiff_jax import __version__
from jointdiff_jax.errors import InputError
from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.io.origin import Header, Origin

FORMAT = "jointdiff-result"
FORMAT_VERSION = 1
DONE = "done"  # (slice,), only while the result grows
_PLACEMENT, _TIME = ("directions", "corners"), "_time_ms"
_OF_SLABS = ("slices_per_slab", "columns_are_partitions")


class _GuardedFile(io.FileIO):
    """HDF5 can crash the process after a failed write, so it is never told of one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = view = memoryview(data).cast("B")
        try:
            while len(left) and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def check(self) -> None:
        if self.failure is not None:
            raise self.failure


@contextmanager
def opened_to_write(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """A new file, and a function that raises `OSError` unless all so far is on the disk."""
    with _GuardedFile(path, "w+") as guarded:
        with h5py.File(guarded, "w", libver=("v108", "v108")) as file:  # the first with checksums on headers

            def sync() -> None:
                file.flush()
                guarded.check()
                os.fsync(guarded.fileno())

            yield file, sync
        guarded.check()
        os.fsync(guarded.fileno())  # or a power cut could leave the result's name on an empty file


def start_result(file: h5py.File, origin: Origin) -> None:
    """Write what is known beforehand. Nothing that could name the patient is copied, not even the path."""
    file.attrs.update(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        jointdiff_version=__version__,
        request=json.dumps(origin.request),
        identity=json.dumps(origin.identity),
    )
    arrays: dict[str, Any] = {
        "slice_numbers": origin.slice_numbers,
        "positions": origin.positions,
        "basis": origin.basis,
    }
    arrays |= {f"counters/{name}": values for name, values in origin.counters.items()}
    arrays |= {name + _TIME: values for name, values in origin.times_ms().items()}
    if origin.slices_per_slab > 1:
        file.attrs.update({name: getattr(origin, name) for name in _OF_SLABS})
    if origin.geometry is not None:
        file.attrs["voxel_size_mm"] = origin.geometry.voxel_size
        arrays |= {f"geometry/{name}": getattr(origin.geometry, name) for name in _PLACEMENT}
    for name, values in arrays.items():
        if values is not None:
            file.create_dataset(name, data=values, fletcher32=True)


def read_origin(file: h5py.File) -> Origin:
    """The inverse of `start_result`."""
    geometry = None
    if "voxel_size_mm" in file.attrs:
        placement = {name: item[()] for name, item in file.get("geometry", {}).items()}
        geometry = Geometry(tuple(file.attrs["voxel_size_mm"].tolist()), **placement)
    clocks = [name for name in file if name.endswith(_TIME)]
    return Origin(
        slice_numbers=tuple(file["slice_numbers"][()].tolist()),
        counters={name: item[()] for name, item in file.get("counters", {}).items()},
        positions=file["positions"][()] if "positions" in file else None,
        basis=file["basis"][()] if "basis" in file else None,
        geometry=geometry,
        time_stamps={name.removesuffix(_TIME): file[name][()] for name in clocks},
        header=Header(tick_ms=1.0),
        **{name: file.attrs[name].item() for name in _OF_SLABS if name in file.attrs},
        request=json.loads(file.attrs["request"]),
        identity=json.loads(file.attrs.get("identity", "{}")),
    )


def write_slices(file: h5py.File, places: Sequence[int], arrays: Mapping[str, np.ndarray]) -> None:
    """Store each (slice, ...) array at these places of its dataset. Any reader checks a slice's checksum."""
    for name, values in arrays.items():
        if name not in file:
            count, shape = len(file["slice_numbers"]), values.shape[1:]
            file.create_dataset(name, (count, *shape), values.dtype, chunks=(1, *shape), fletcher32=True)
        dataset = file[name]
        for place, value in zip(places, values, strict=True):
            dataset[place] = value


def describe_result(path: Path) -> dict[str, Any] | None:
    """A result's attributes, `shapes` and `values`; None for any other file.

    The values are those of the datasets that have only a few for each slice.
    """
    try:
        file = h5py.File(path, "r")
    except OSError:
        return None
    with file:
        if str(file.attrs.get("format")) != FORMAT:
            return None
        if (version := file.attrs["format_version"]) > FORMAT_VERSION:
            raise InputError(f"its format version {version} is newer than this program's. Upgrade jointdiff.")
        if DONE in file:
            raise InputError(
                f"it is from a stopped run, and has only {file[DONE][()].sum()} of {len(file[DONE])} slices. "
                "Repeat that run's command to finish it."
            )
        datasets = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}
        return {
            "request": json.loads(file.attrs["request"]),
            "settings": json.loads(file.attrs["settings"]),
            "identity": json.loads(file.attrs.get("identity", "{}")),
            "jointdiff_version": file.attrs["jointdiff_version"],
            "shapes": {name: item.shape for name, item in datasets.items() if item.ndim > 2},
            "values": {name: item[()] for name, item in datasets.items() if item.ndim <= 2},
        }
