"""What is known of a result's slices besides their pixels."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from jointdiff_jax.io.geometry import Geometry

FileIdentity = tuple[int, int]  # device and inode


@dataclass(frozen=True, kw_only=True)
class Header:
    """A scan's description, by DICOM's keywords. Times are in milliseconds."""

    sequence: Mapping[str, float | str] = field(default_factory=dict)
    echo_times: tuple[float, ...] = ()  # by the counter "contrast"
    # Never written or shown unless the user asks for it.
    patient: Mapping[str, str] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Origin:
    slice_numbers: tuple[int, ...] = ()  # in the input
    counters: Mapping[str, np.ndarray] = field(default_factory=dict)  # each (slice,)
    positions: np.ndarray | None = None  # (slice,): equal for the frames at one position
    geometry: Geometry | None = None  # of these very slices and pixels
    header: Header = field(default_factory=Header)
    request: Mapping[str, object] = field(default_factory=dict)  # the options that shaped the result
    inputs: frozenset[FileIdentity] = frozenset()  # which no result may replace

    def for_slices(self, count: int) -> "Origin":
        """Slices that came from no file are numbered from 0."""
        return replace(self, slice_numbers=self.slice_numbers or tuple(range(count)))

    def frames(self) -> list[list[int]]:
        """For each position, the places of its frames among the slices."""
        groups: dict[int, list[int]] = {}
        for place, position in enumerate(self.slice_numbers if self.positions is None else self.positions):
            groups.setdefault(int(position), []).append(place)
        return list(groups.values())
