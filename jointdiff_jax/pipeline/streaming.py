"""From an open scan to its reconstruction, in parts that fit the devices."""

import collections
import dataclasses
import functools
import itertools
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing

import numpy as np

from jointdiff_jax.io import Scan
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.scan import middle
from jointdiff_jax.pipeline.batching import slices_per_chunk
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.frames import windows
from jointdiff_jax.pipeline.prepare.inputs import Slices, check_inputs
from jointdiff_jax.pipeline.result import Part, Reconstruction
from jointdiff_jax.pipeline.running import Progress, run_frames, run_slices

_UNDER_WAY = 2
_IMAGES = ("image", "phase", "sensitivities", "std", "error_bar")


def origin_of(scan: Scan, *, crop: bool, series: bool) -> Origin:
    numbers, geometry = list(scan.slice_numbers), scan.geometry
    if geometry is not None:
        rows, columns = map(middle, scan.image_shape, (crop and scan.crop) or scan.image_shape)
        geometry = geometry.part(numbers, (rows.start, columns.start))
    positions = None
    if scan.positions is not None and (series or scan.names_its_frames):
        positions = scan.positions[numbers]
    if series and (positions is None or len(set(positions)) == len(numbers)):
        warnings.warn("no position has more than one frame, so there is no series to couple.", stacklevel=1)
    return Origin(
        slice_numbers=scan.slice_numbers,
        counters={name: values[numbers] for name, values in scan.counters.items()},
        positions=positions,
        geometry=geometry,
        header=scan.header,
    )


def reconstruct_parts(
    scan: Scan,
    origin: Origin,
    options: Options,
    *,
    mask: np.ndarray | None,
    crop: bool,
    share_coils: bool,
    progress: Progress,
) -> Generator[Part]:
    """`mask` is (slice, row, column) for the whole file. `progress` gets the fraction that is done."""
    numbers = np.array(scan.slice_numbers)

    def read(places: Sequence[int]) -> Slices:
        own, trajectory = numbers[list(places)].tolist(), scan.trajectory
        kspace = scan.read(own) if mask is None else scan.read(own) * mask[own, None]
        references = np.array([scan.read_calibration(n) for n in own] if scan.read_calibration else [])
        trajectory = trajectory[own] if trajectory is not None and trajectory.ndim == 4 else trajectory
        calibration = references if references.any() else None
        return check_inputs(kspace, None, scan.support, trajectory, scan.matrix, calibration)

    done: dict[int, float] = {}
    lock = threading.Lock()

    def advance(places: Sequence[int], fraction: float) -> None:
        with lock:
            done[places[0]] = fraction * len(places)
            progress(sum(done.values()) / len(numbers))

    def parts() -> Generator[Part]:
        for count, alike in itertools.groupby(sorted(origin.frames(), key=len), key=len):
            size = slices_per_chunk(scan.coils, *scan.image_shape, windows(count)[0].stop)
            groups = list(alike)
            chunks = [groups[start : start + size] for start in range(0, len(groups), size)]
            if count == 1:
                run = functools.partial(run_slices, noise=scan.noise, options=options)
                yield from _overlapped(
                    [[place for (place,) in chunk] for chunk in chunks], read, run, advance
                )
                continue
            for chunk in chunks:
                report = functools.partial(advance, list(itertools.chain(*chunk)))
                yield from run_frames(read, chunk, scan.noise, options, report, shares_coils=share_coils)

    with closing(parts()) as whole:  # which stops the workers at once after an error
        for places, part in whole:
            images = {name: scan.cropped(x) for name, x in part.arrays().items() if crop and name in _IMAGES}
            masks = None if mask is None else mask[numbers[list(places)]]
            yield places, dataclasses.replace(part, mask=masks, **images)  # type: ignore[arg-type]


def _overlapped(
    chunks: list[list[int]],
    read: Callable[[Sequence[int]], Slices],
    run: Callable[..., Reconstruction],
    advance: Callable[[Sequence[int], float], None],
) -> Iterator[Part]:
    """Two chunks are under way at once, so that the host's work on one overlaps the devices' on the other."""
    abandoned = threading.Event()

    def report(places: Sequence[int], fraction: float) -> None:
        if abandoned.is_set():
            raise CancelledError
        advance(places, fraction)

    def work(places: Sequence[int], slices: Slices) -> Part:
        return places, run(slices, progress=functools.partial(report, places))

    pending: collections.deque[Future[Part]] = collections.deque()
    with ThreadPoolExecutor(_UNDER_WAY) as workers:
        try:
            for places in chunks:
                pending.append(workers.submit(work, places, read(places)))
                if len(pending) > _UNDER_WAY:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()  # after Ctrl-C or an error, the others stop at their next report
            workers.shutdown(cancel_futures=True)
