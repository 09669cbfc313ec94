"""Reconstruct a scan in chunks of slices, from its reader to its result file."""

import collections
import functools
import json
import threading
import warnings
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jointdiff_jax.atomic import atomic_path, remove_leftovers, scratch_path
from jointdiff_jax.errors import DataFitWarning
from jointdiff_jax.io import Scan
from jointdiff_jax.io.output.exports import HDF5_SUFFIXES, export, suffix_of
from jointdiff_jax.io.output.preview import write_picture
from jointdiff_jax.io.output.result import new_hdf5, start_result, write_slices
from jointdiff_jax.io.output.targets import files_written, preview_of
from jointdiff_jax.pipeline.batching import slices_per_chunk
from jointdiff_jax.pipeline.judging import warn_of
from jointdiff_jax.pipeline.reconstruct import Reconstruction, reconstruct

_PREVIEW_SLICES = 16
_UNDER_WAY = 2
_FACTS = ("data_fit", "poor_fit", "noise_level", "echo_offset", "gradient_delays")


@dataclass(frozen=True, kw_only=True)
class Job:
    """What is done to each scan."""

    solving: Mapping[str, Any]  # keyword arguments of `reconstruct`
    request: Mapping[str, object]  # the options that shape a result, as it records them
    crop: bool


def reconstruct_scan(
    scan: Scan, target: Path, job: Job, *, mask: np.ndarray | None, progress: Callable[[float], object]
) -> list[str]:
    """Write the result, which appears last and at once, and return words for what was corrected.

    `mask` is (slice, row, column), and `progress` is called with the number of slices that are done.
    """
    for path in files_written(target):
        remove_leftovers(path)
    is_hdf5 = suffix_of(target) in HDF5_SUFFIXES
    with ExitStack() as stack:
        staging = stack.enter_context((atomic_path if is_hdf5 else scratch_path)(target))
        preview = preview_of(target)
        picture = None if preview is None else stack.enter_context(atomic_path(preview))
        result, check_written = stack.enter_context(new_hdf5(staging))
        start_result(result, scan, job.request)
        with warnings.catch_warnings(), closing(_chunks(scan, mask, job, progress)) as chunks:
            warnings.simplefilter("ignore", DataFitWarning)  # it counts slices within a chunk
            first = 0
            for chunk in chunks:
                arrays = _datasets(chunk, scan.cropped if job.crop else np.asarray)
                if mask is not None:
                    arrays["mask"] = mask[list(scan.slice_numbers[first : first + len(chunk.image)])]
                if not is_hdf5:
                    del arrays["sensitivities"]
                write_slices(result, first, arrays)
                result.attrs["settings"] = json.dumps(chunk.settings)
                check_written()
                first += len(chunk.image)
        if picture is not None:
            write_picture(result, picture, most_slices=_PREVIEW_SLICES)
        if not is_hdf5:
            export(result, scan, target)
        warn_of([cause.decode() for cause in result["poor_fit_cause"]], scan.slice_numbers, stacklevel=1)
        return _corrections(result["echo_offset"][()], result["gradient_delays"][()])


def _corrections(offsets: np.ndarray, delays: np.ndarray) -> list[str]:
    notes = []
    if (moved := offsets[offsets.any(1)]).size:
        rows, columns = np.abs(moved).max(0)
        notes.append(f"centred the echo of {len(moved)} slice(s), by up to {rows} rows and {columns} columns")
    if (found := delays[delays.any(1)]).size:
        rows, columns, _ = np.median(found, axis=0)
        notes.append(
            f"corrected gradient delays of {rows:.2f} samples along rows and {columns:.2f} along columns"
        )
    return notes


def _datasets(chunk: Reconstruction, trim: Callable[[np.ndarray], np.ndarray]) -> dict[str, np.ndarray]:
    images = {
        "reconstruction": chunk.image,
        "sensitivities": chunk.sensitivities,
        "std": chunk.std,
        "error_bar": chunk.error_bar,
    }
    return {
        **{name: trim(values) for name, values in images.items() if values is not None},
        **{name: getattr(chunk, name) for name in _FACTS},
        "poor_fit_cause": chunk.poor_fit_cause.astype("S16"),
    }


def _chunks(
    scan: Scan, mask: np.ndarray | None, job: Job, progress: Callable[[float], object]
) -> Generator[Reconstruction]:
    """Two chunks are under way at once, so that the host's work on one overlaps the devices' on the other."""
    done: dict[int, float] = {}
    lock, abandoned = threading.Lock(), threading.Event()

    def advance(numbers: tuple[int, ...], fraction: float) -> None:
        if abandoned.is_set():
            raise CancelledError
        with lock:
            done[numbers[0]] = fraction * len(numbers)
            progress(sum(done.values()))

    pending: collections.deque[Future[Reconstruction]] = collections.deque()
    with ThreadPoolExecutor(_UNDER_WAY) as workers:
        try:
            for numbers, trajectory in scan.chunks(slices_per_chunk(scan.coils, *scan.image_shape)):
                kspace = scan.read(numbers)
                if mask is not None:
                    kspace *= mask[list(numbers), None]
                references = np.array(
                    [scan.read_calibration(n) for n in numbers] if scan.read_calibration else []
                )
                pending.append(
                    workers.submit(
                        reconstruct,
                        kspace,
                        trajectory=trajectory,
                        matrix=scan.matrix,
                        noise=scan.noise,
                        support=scan.support,
                        calibration=references if references.any() else None,
                        progress=functools.partial(advance, numbers),
                        **job.solving,
                    )
                )
                if len(pending) > _UNDER_WAY:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            abandoned.set()  # after Ctrl-C or an error, the others stop at their next report
            workers.shutdown(cancel_futures=True)
