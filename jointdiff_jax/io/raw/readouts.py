"""A table of single readouts with their counters, as ISMRMRD and Siemens files hold them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.raw.ismrmrd_header import Encoding


class Kind(IntEnum):
    IMAGING = 0
    CALIBRATION = 1  # and not imaging
    NOISE = 2
    PHASE_CORRECTION = 3
    OTHER = 4
    SINGLE_BAND = 5  # a reference for one slice of a multiband scan


# Readouts that differ in one of these belong to different images. The last varies fastest in the result.
USER_COUNTERS = tuple(f"user{number}" for number in range(5))  # Siemens' Ida to Ide
COUNTERS = (*USER_COUNTERS, "repetition", "set", "phase", "contrast", "slice")
CLOCKS = ("acquisition", "trigger")  # time stamps
READOUT = np.dtype(
    [
        ("address", "i8"),  # whatever the format needs to find the samples
        ("kind", "u1"),
        ("reversed", "?"),
        *((name, "i4") for name in ("coils", "samples", "centre", "discard_pre", "discard_post")),
        *((name, "i4") for name in ("line", "partition", "average", *COUNTERS)),
        ("dwell", "f4"),
        ("off_centre", "f4"),  # millimetres by which the receiver moved the view along the readout
        *((name, "i8") for name in CLOCKS),
        ("position", "f4", 3),  # LPS millimetres
        ("directions", "f4", (3, 3)),  # readout, phase, slice; zeros when unknown
    ]
)
Loader = Callable[[np.ndarray], Iterable[np.ndarray]]  # rows of a READOUT table -> one array for each


@dataclass(frozen=True, eq=False)
class Readouts:
    table: np.ndarray  # READOUT (readout,)
    encoding: Encoding
    load_samples: Loader  # each complex64 (coil, sample)
    channels: Callable[[np.void], list[str | int]]  # what tells the coils of a readout from any others
    file_bytes: int
    load_points: Loader | None = None  # each (dimension, sample), if the file has a trajectory
    points_units: str | None = None


def kept_samples(readout: np.void, samples: np.ndarray) -> np.ndarray:
    """(..., sample) without the samples to discard."""
    return samples[..., readout["discard_pre"] : readout["samples"] - readout["discard_post"]]


def first_offsets(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each readout's kept samples begin relative to the centre of k-space, and how many they are."""
    lengths = table["samples"] - table["discard_pre"] - table["discard_post"]
    if (lengths < 1).any():
        raise InputError("a readout has no samples left after those to discard. Export the file again.")
    skipped = np.where(table["reversed"], table["discard_post"], table["discard_pre"])
    unset = table["centre"] == 0
    return np.where(unset, -(lengths // 2), skipped - table["centre"]), lengths


def occurrences(*columns: np.ndarray) -> np.ndarray:
    """For each row, how many equal rows come before it."""
    kinds = np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(kinds, kind="stable")
    counts = np.empty(len(kinds), int)
    counts[order] = np.arange(len(kinds)) - np.searchsorted(kinds[order], kinds[order])
    return counts


def in_spatial_order(slices: np.ndarray) -> np.ndarray:
    """The order of one readout for each slice: that of their counters, unless those are interleaved."""
    heights = slices["position"] @ slices[0]["directions"][2]
    return (
        heights.argsort(kind="stable") if {-1, 1} <= {*np.sign(np.diff(heights))} else np.arange(len(slices))
    )


def count_on(table: np.ndarray, name: str, values: np.ndarray) -> None:
    """Let a counter also part the readouts that differ in `values` (readout,)."""
    table[name] = table[name] * (values[table["kind"] == Kind.IMAGING].max(initial=0) + 1) + values


def joined(readouts: Readouts, continues: np.ndarray) -> Readouts:
    """Scanners store a long readout in pieces. `continues` (readout,) marks all but the first of each."""
    if not continues.any():
        return readouts
    firsts = np.flatnonzero(~continues)
    table, pieces = readouts.table[firsts], np.split(readouts.table, firsts[1:])
    table["samples"] = np.add.reduceat(readouts.table["samples"], firsts)
    table["discard_post"] = [rows[-1]["discard_post"] for rows in pieces]
    pieces_at = dict(zip(table["address"].tolist(), pieces, strict=True))

    def load_samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        for row in rows:
            yield np.hstack(list(readouts.load_samples(pieces_at.get(row["address"], row[None]))))

    return replace(readouts, table=table, load_samples=load_samples)
