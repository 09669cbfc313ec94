"""Stacks in bare arrays whose trajectory has a third coordinate, which says where each shot belongs."""

import math
from contextlib import ExitStack

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.axes import STACKED, NamedArray
from jointdiff_jax.io.scan import ReadOptions, Scan
from jointdiff_jax.io.shots import stacks, trajectories


def _volumes(partitions: np.ndarray) -> list[np.ndarray]:
    """Each one's places (partition, shot) in `partitions` (image, shot). Images are volumes or partitions."""
    places = np.arange(partitions.size).reshape(partitions.shape)
    if np.ptp(partitions, axis=1).any():
        return [row[stacks.by_partition(values)] for row, values in zip(places, partitions, strict=True)]
    return list(places[stacks.by_partition(partitions[:, 0]).T])


def stack_of(
    named: NamedArray,
    raw: trajectories.RawTrajectory,
    file_matrix: tuple[int, int] | None,
    options: ReadOptions,
    resources: ExitStack,
) -> Scan:
    named = NamedArray(named.array, tuple("slice" if name == "partition" else name for name in named.names))
    count, shots, samples = math.prod(map(named.size, STACKED)), named.size("shot"), named.size("sample")
    points = raw.points.reshape(-1, *raw.points.shape[-3:])
    if raw.kz is None or count % len(points) or points.shape[1:3] != (shots, samples):
        raise InputError(f"the k-space has {named}, which its trajectory does not fit. Give this scan's.")
    is_in_steps = (options.trajectory_units or raw.units) == trajectories.PER_FOV
    partitions = stacks.partitions_at(raw.kz, step=1.0 if is_in_steps else None)
    volumes = _volumes(np.resize(partitions, (count, shots)))
    if len({volume.shape for volume in volumes}) > 1:
        raise InputError(stacks.UNDERSAMPLED)
    lowest, highest, flat = int(partitions.min()), int(partitions.max()), points.reshape(-1, samples, 2)
    size = trajectories.size_for(lowest, highest)
    start = min(size // 2 + lowest, size - 1 - (highest - lowest))
    in_plane = np.stack([stacks.common_shots(flat[volume % len(flat)]) for volume in volumes])
    shape = len(volumes) * size, named.size("coil"), volumes[0].shape[1], samples
    trajectory, matrix, note = trajectories.normalise(
        trajectories.RawTrajectory(in_plane, raw.units), options, (len(volumes), *shape[1:]), file_matrix
    )

    def read_shot(volume: int, shot: int) -> np.ndarray:
        places = (divmod(place, shots) for place in volumes[volume][:, shot].tolist())
        return np.stack([named.take(("coil", "sample"), **named.place_of(n), shot=at) for n, at in places])

    firsts = [start + int(partitions.flat[v[0, 0] % partitions.size]) - lowest for v in volumes]
    return Scan(
        shape=shape,
        read_slice=stacks.stack_reader(
            read_shot, shape, matrix, size=size, firsts=firsts, kept=slice(None), resources=resources
        ),
        trajectory=trajectory,
        matrix=matrix,
        notes=(note, stacks.stack_note(len(volumes[0]), size)),
        slices_per_slab=size,
    )
