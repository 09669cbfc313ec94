"""Stacks of stars and of spirals: the same shots in each partition, so that an FFT along kz gives slices."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.spool import Spool, slice_volume

FULLY_3D = (
    "it has a fully 3D trajectory, whose shots move along kz. Only stacks of stars or spirals are supported. "
    "Reconstruct it with another tool, such as BART."
)
UNDERSAMPLED = (
    "it is a 3D stack whose partitions are undersampled: some are missing, or have fewer shots. "
    "Fill them first, as with GRAPPA along kz, or reconstruct it with another tool."
)
_TURNED = (
    "it is a turned 3D stack, whose partitions have different shots. Only stacks with the same shots in "
    "each partition are supported. Reconstruct it with another tool, such as BART."
)
_TOLERANCE = 0.05  # of the step between partitions
_SAME_SHOT = 1e-3  # of the trajectory's reach


def partitions_at(kz: np.ndarray, *, step: float | None = None) -> np.ndarray:
    """Each shot's partition, counted from the centre. They lie at most `step` apart, if that is known."""
    gaps = np.diff(np.unique(kz))
    least = min(gaps[gaps > 1e-4 * np.ptp(kz)].min(), step or np.inf)
    least = np.ptp(kz) / round(np.ptp(kz) / least)  # files round their positions
    steps = (kz - kz.min()) / least
    if np.abs(steps - steps.round()).max() > _TOLERANCE:
        raise InputError(UNDERSAMPLED)
    return steps.round().astype(int) + int(np.floor(kz.min() / least + _TOLERANCE))


def by_partition(partitions: np.ndarray) -> np.ndarray:
    """(partition, shot): the places in `partitions` (shot,), from the lowest partition on."""
    numbers, counts = np.unique(partitions, return_counts=True)
    if np.ptp(counts) or np.ptp(numbers) >= len(numbers):
        raise InputError(UNDERSAMPLED)
    return np.argsort(partitions, kind="stable").reshape(len(numbers), -1)


def common_shots(points: np.ndarray) -> np.ndarray:
    """The (shot, sample, 2) that all of (partition, shot, sample, 2) have."""
    if any(np.abs(other - points[0]).max() > _SAME_SHOT * np.abs(points[0]).max() for other in points):
        raise InputError(_TURNED)
    return points[0]


def stack_reader(
    read_shot: Callable[[int, int], np.ndarray],
    shape: tuple[int, int, int, int],
    matrix: tuple[int, int],
    *,
    size: int,
    firsts: list[int],
    kept: slice,
    resources: ExitStack,
) -> Callable[[int], np.ndarray]:
    """A reader of slices, which are `kept` of each volume's `size`.

    `read_shot(volume, shot)` gives (partition, coil, sample), from that volume's place in `firsts` on.
    """
    spool = Spool(shape, resources, matrix)
    for volume, first in enumerate(firsts):

        def padded(shot: int, volume: int = volume, first: int = first) -> np.ndarray:
            block = read_shot(volume, shot)
            return np.pad(block, ((first, size - first - len(block)), (0, 0), (0, 0)))

        start = volume * shape[0] // len(firsts)
        slice_volume(spool, padded, first_slice=start, kept=kept, axis="partition", is_meant_partial=True)
    return spool.read_slice


def stack_note(measured: int, size: int) -> str:
    filled = f", of which {size - measured} are filled with zeros" * (measured < size)
    return f"3D: slices run along the {size} partitions{filled}"
