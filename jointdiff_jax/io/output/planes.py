"""A 3D scan is solved in slices along its readout, but scanners show the planes of its partitions."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.selection import spell_slices

Datasets = Mapping[str, Any]  # each gives a slice by its place, and can be gone through


class _Planes:
    """(slice, line, partition) as (partition, line, slice), with one slab in memory."""

    def __init__(self, slices: np.ndarray, slabs: list[range]) -> None:
        self._partitions, self._count = slices.shape[2], slices.shape[2] * len(slabs)
        self._slab = functools.lru_cache(1)(lambda number: slices[slabs[number].start : slabs[number].stop])

    def __getitem__(self, place: int) -> np.ndarray:
        number, partition = divmod(place, self._partitions)
        return self._slab(number)[:, :, partition].T

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.__getitem__, range(self._count))


def _causes(causes: np.ndarray) -> bytes:
    """Each plane crosses every slice of its slab, and the poor slices are its columns."""
    found = sorted(set(causes.tolist()) - {b""})
    columns = (spell_slices(np.flatnonzero(causes == cause).tolist()) for cause in found)
    return b"; ".join(b"%s in columns %s" % (c, at.encode()) for c, at in zip(found, columns, strict=True))


def _turned(geometry: Geometry | None, firsts: np.ndarray, partitions: np.ndarray) -> Geometry | None:
    if geometry is None:
        return None
    between_rows, between_partitions, between_slices = geometry.voxel_size
    size = between_rows, between_slices, between_partitions
    if geometry.corners is None:
        return Geometry(size)
    planes = geometry.planes[firsts]
    corners = geometry.corners[firsts] + partitions[:, None] * between_partitions * planes[:, 1]
    return Geometry.placed(size, planes[:, [0, 2, 1]], corners)


def as_the_scanner_shows(datasets: Datasets, origin: Origin) -> tuple[Datasets, Origin]:
    """The images, phases and causes. They stay as they are unless they are whole slabs of such a scan."""
    slabs = origin.slabs()
    if not origin.columns_are_partitions or any(len(slab) < origin.slices_per_slab for slab in slabs):
        return datasets, origin
    depth = datasets["reconstruction"].shape[2]
    firsts, partitions = np.repeat([slab.start for slab in slabs], depth), np.tile(range(depth), len(slabs))
    planes: dict[str, Any] = {name: _Planes(datasets[name], slabs) for name in ("reconstruction", "phase")}
    causes = [_causes(datasets["poor_fit_cause"][slab.start : slab.stop]) for slab in slabs]
    ranks = None if origin.positions is None else np.unique(origin.positions[firsts], return_inverse=True)[1]
    return planes | {"poor_fit_cause": np.repeat(causes, depth)}, replace(
        origin,
        slice_numbers=tuple(range(len(firsts))),
        counters={name: values[firsts] for name, values in origin.counters.items()},
        time_stamps={name: ticks[firsts] for name, ticks in origin.time_stamps.items()},
        positions=None if ranks is None else ranks * depth + partitions,
        geometry=_turned(origin.geometry, firsts, partitions),
        slices_per_slab=depth,
        columns_are_partitions=False,
    )
