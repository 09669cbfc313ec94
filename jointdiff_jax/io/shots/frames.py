"""Cut a continuous scan, such as one of golden-angle spokes, into time frames."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.scan import Scan
from jointdiff_jax.io.spool import Spool

_BART_TIME_AXIS = 10
_WIDEST_GAP = 4  # times the gap between evenly spread shots; golden angles stay below 2
_HARMLESS_GAP = np.pi / 4


def _check_angles(points: np.ndarray) -> None:
    """Frames (frame, shot, sample, 2) that leave out a wedge of k-space fit their data, yet are wrong."""
    outermost = np.linalg.norm(points, axis=-1).argmax(-1)[..., None, None]
    ends = np.take_along_axis(points, outermost, 2)[:, :, 0]
    angles = np.sort(np.arctan2(ends[..., 0], ends[..., 1]) % np.pi)
    gap = np.diff(angles, append=angles[:, :1] + np.pi).max()
    if gap > max(_WIDEST_GAP * np.pi / angles.shape[1], _HARMLESS_GAP):
        raise InputError(
            f"a frame of {angles.shape[1]} shots leaves a gap of {np.degrees(gap):.0f} degrees in k-space. "
            "--shots-per-frame needs golden angles, or a whole turn of shots in each frame."
        )


def in_frames(scan: Scan, shots: int, resources: ExitStack) -> Scan:
    """Each slice becomes frames of that many shots. All slices of a frame come before the next frame."""
    count, coils, total, samples = scan.shape
    if scan.trajectory is None:
        raise InputError("--shots-per-frame is for spokes or spirals, and this is Cartesian. Leave it out.")
    if scan.bands is not None:
        raise InputError("--shots-per-frame cannot cut a multiband scan. Leave it out.")
    if isinstance(shots, bool) or not isinstance(shots, int | np.integer) or not 1 <= shots <= total:
        raise InputError(f"--shots-per-frame must be from 1 to the scan's {total} shots, not {shots!r}.")
    frames, left = divmod(total, int(shots))
    points = scan.trajectory.reshape(-1, total, samples, 2)[:, : total - left]
    points = points.reshape(-1, frames, shots, samples, 2).swapaxes(0, 1).reshape(-1, shots, samples, 2)
    _check_angles(points)
    spool, spooled = Spool((count * frames, coils, shots, samples), resources, scan.matrix), set()

    def read_slice(number: int) -> np.ndarray:
        """Through a file, so that a slice is not read again for each of its frames."""
        frame, whole = divmod(number, count)
        if whole not in spooled:
            kspace = scan.read_slice(whole)[:, : total - left]
            for shot in range(shots):
                spool.write_row(shot, kspace[:, shot::shots].swapaxes(0, 1), whole * frames)
            spooled.add(whole)
        return spool.read_slice(whole * frames + frame)

    frame, whole = np.divmod(np.arange(count * frames), count)
    counters = {name: values[whole] for name, values in scan.counters.items()}
    earlier = counters.get("frame", 0 * frame)
    if axes := scan.bart_axes:
        axes += (("", 1),) * (_BART_TIME_AXIS - len(axes)) + (("frame", frames),)
    return replace(
        scan,
        shape=(count * frames, coils, shots, samples),
        read_slice=read_slice,
        slice_numbers=tuple(time * count + n for time in range(frames) for n in scan.slice_numbers),
        notes=(*scan.notes, f"frames of {shots} shots" + f", and the last {left} left out" * bool(left)),
        sampled=None if scan.sampled is None else np.ones((shots, samples), bool),
        geometry=scan.geometry and scan.geometry.part(whole.tolist()),
        counters=counters | {"frame": frame * (earlier.max() + 1) + earlier},
        trajectory=points,
        positions=scan.positions[whole] if scan.names_its_frames and scan.positions is not None else whole,
        names_its_frames=frames > 1 or scan.names_its_frames,
        time_stamps={},  # they are those of whole slices
        bart_axes=axes,
    )
