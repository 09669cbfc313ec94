"""What is known of a result's slices besides their pixels."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.physics.factors import coefficients

FileIdentity = tuple[int, int]  # device and inode
SIEMENS_TICK_MS, _DAY_MS = 2.5, 86_400_000


@dataclass(frozen=True, kw_only=True)
class Header:
    """A scan's description, by DICOM's keywords. Times are in milliseconds."""

    sequence: Mapping[str, float | str] = field(default_factory=dict)
    echo_times: tuple[float, ...] = ()  # by the counter "contrast"
    lists: Mapping[str, tuple[float, ...]] = field(default_factory=dict)  # for those of `sequence` that vary
    tick_ms: float = 0.0  # the unit of the time stamps, if it is known
    # Never written or shown unless the user asks for it.
    patient: Mapping[str, str] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Origin:
    slice_numbers: tuple[int, ...] = ()  # in the input
    counters: Mapping[str, np.ndarray] = field(default_factory=dict)  # each (slice,)
    positions: np.ndarray | None = None  # (slice,): equal for the frames at one position
    geometry: Geometry | None = None  # of these very slices and pixels
    time_stamps: Mapping[str, np.ndarray] = field(default_factory=dict)  # as in `Scan`
    header: Header = field(default_factory=Header)
    bart_axes: tuple[tuple[str, int], ...] = ()  # as in `Scan`
    slices_per_slab: int = 1  # as in `Scan`, like the next
    columns_are_partitions: bool = False
    basis: np.ndarray | None = None  # (frame, coefficient), of which each position's frames are multiples
    request: Mapping[str, object] = field(default_factory=dict)  # the options that shaped the result
    identity: Mapping[str, str] = field(default_factory=dict)  # digests of the "scan" and the "options"
    inputs: frozenset[FileIdentity] = frozenset()  # which no result may replace

    def for_slices(self, count: int) -> "Origin":
        """Slices that came from no file are numbered from 0."""
        return replace(self, slice_numbers=self.slice_numbers or tuple(range(count)))

    def sequence_at(self, place: int) -> dict[str, float | str]:
        """One slice's parameters. A list goes with the first counter that varies and that it has room for."""
        found = dict(self.header.sequence)
        for keyword, values in self.header.lists.items():
            counters = [
                self.counters[name]
                for name in ("set", "contrast", "repetition", "phase")
                if name in self.counters
            ]
            if fitting := [counter for counter in counters if counter.max() < len(values)]:
                found[keyword] = values[fitting[0][place]]
            elif "set" in self.counters:
                del found[keyword]
        echo = self.counters["contrast"][place] if "contrast" in self.counters else 0
        return found | dict(zip(["EchoTime"], self.header.echo_times[echo:], strict=False))

    def times_ms(self) -> dict[str, np.ndarray]:
        """Those that the scan has, each (slice,): "acquisition" since the earliest slice, and "trigger"."""
        times = {name: self.header.tick_ms * ticks for name, ticks in self.time_stamps.items()}
        times = {name: values for name, values in times.items() if values.any()}
        if "acquisition" in times:  # the scanner's clock starts again at midnight
            elapsed = (times["acquisition"] - times["acquisition"][0] + _DAY_MS / 2) % _DAY_MS
            times["acquisition"] = elapsed - elapsed.min()
        return times

    def slabs(self) -> list[range]:
        """The places of each run of neighbouring slices of a 3D scan. A 2D slice is a run of one."""
        numbers = np.array(self.slice_numbers)
        is_first = np.append(True, np.diff(numbers) != 1) | (numbers % self.slices_per_slab == 0)
        return list(itertools.starmap(range, itertools.pairwise([*np.flatnonzero(is_first), len(numbers)])))

    def coefficients(self, images: Any, phases: Any, floors: Any) -> Iterator[np.ndarray]:
        """For each position, complex (coefficient, row, column), from all slices' arrays."""
        inverse = np.linalg.pinv(np.asarray(self.basis)).astype(np.complex64)
        return (coefficients(inverse, images[at], phases[at], floors[at]) for at in self.frames())

    def frames(self) -> list[list[int]]:
        """For each position, the places of its frames among the slices."""
        groups: dict[int, list[int]] = {}
        for place, position in enumerate(self.slice_numbers if self.positions is None else self.positions):
            groups.setdefault(int(position), []).append(place)
        return list(groups.values())
