"""Reconstruct a scan in chunks of slices, from its reader to its result file."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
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
from jointdiff_jax.pipeline.reconstruct import reconstruct

_PREVIEW_SLICES = 16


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
        for first, arrays, settings in _chunks(scan, mask, job, progress):
            write_slices(result, first, arrays if is_hdf5 else arrays | {"sensitivities": None})
            result.attrs["settings"] = json.dumps(settings)
            check_written()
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


def _chunks(
    scan: Scan, mask: np.ndarray | None, job: Job, progress: Callable[[float], object]
) -> Iterator[tuple[int, dict[str, np.ndarray | None], dict[str, Any]]]:
    """For each chunk: its first position in the result, its datasets and the settings used."""

    def trim(images: np.ndarray | None) -> np.ndarray | None:
        return scan.cropped(images) if job.crop and images is not None else images

    done = 0
    for numbers, trajectory in scan.chunks(slices_per_chunk(scan.coils, *scan.image_shape)):

        def advance(fraction: float, start: int = done, count: int = len(numbers)) -> None:
            progress(start + fraction * count)

        kept = None if mask is None else mask[list(numbers)]
        kspace = scan.read(numbers)
        if kept is not None:
            kspace *= kept[:, None]
        references = np.array([scan.read_calibration(n) for n in numbers] if scan.read_calibration else [])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataFitWarning)  # it counts slices within a chunk
            chunk = reconstruct(
                kspace,
                trajectory=trajectory,
                matrix=scan.matrix,
                noise=scan.noise,
                support=scan.support,
                calibration=references if references.any() else None,
                progress=advance,
                **job.solving,
            )
        arrays = {
            "reconstruction": trim(chunk.image),
            "sensitivities": trim(chunk.sensitivities),
            "std": trim(chunk.std),
            "data_fit": chunk.data_fit,
            "poor_fit": chunk.poor_fit,
            "poor_fit_cause": chunk.poor_fit_cause.astype("S16"),
            "echo_offset": chunk.echo_offset,
            "gradient_delays": chunk.gradient_delays,
            "noise_level": chunk.noise_level,
            "mask": kept,
        }
        yield done, arrays, chunk.settings
        advance(1.0)
        done += len(numbers)
