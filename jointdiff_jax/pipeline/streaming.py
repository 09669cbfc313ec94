"""Reconstruct a scan in chunks of slices, from its reader to its result file."""

import json
import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jointdiff_jax.atomic import atomic_path, remove_leftovers
from jointdiff_jax.errors import DataFitWarning
from jointdiff_jax.io import Scan
from jointdiff_jax.io.output.exports import HDF5_SUFFIXES, export, suffix_of
from jointdiff_jax.io.output.preview import write_picture
from jointdiff_jax.io.output.result import start_result, write_slices
from jointdiff_jax.io.output.targets import files_written, preview_of
from jointdiff_jax.io.selection import spell_slices
from jointdiff_jax.pipeline.batching import slices_per_chunk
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
) -> None:
    """The result appears last and at once, so one that exists is complete.

    `mask` is (slice, row, column), and `progress` is called with the number of slices that are done.
    """
    for path in files_written(target):
        remove_leftovers(path)
    is_hdf5 = suffix_of(target) in HDF5_SUFFIXES
    with ExitStack() as stack:
        if is_hdf5:
            staging = stack.enter_context(atomic_path(target))
        else:
            staging = Path(stack.enter_context(tempfile.TemporaryDirectory()), "result.h5")
        result = stack.enter_context(h5py.File(staging, "w"))
        start_result(result, scan, job.request)
        _fill(result, scan, mask, job, progress, with_sensitivities=is_hdf5)
        if preview := preview_of(target):
            write_picture(result, stack.enter_context(atomic_path(preview)), most_slices=_PREVIEW_SLICES)
        if not is_hdf5:
            export(result, scan, target)
        result.close()


def _fill(
    result: h5py.File,
    scan: Scan,
    mask: np.ndarray | None,
    job: Job,
    progress: Callable[[float], object],
    *,
    with_sensitivities: bool,
) -> None:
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataFitWarning)  # it counts slices within a chunk
            chunk = reconstruct(
                kspace,
                trajectory=trajectory,
                matrix=scan.matrix,
                noise=scan.noise,
                support=scan.support,
                progress=advance,
                **job.solving,
            )
        arrays = {
            "reconstruction": trim(chunk.image),
            "sensitivities": trim(chunk.sensitivities) if with_sensitivities else None,
            "std": trim(chunk.std),
            "data_fit": chunk.data_fit,
            "poor_fit": chunk.poor_fit,
            "noise_level": chunk.noise_level,
            "mask": kept,
        }
        write_slices(result, done, arrays)
        result.attrs["settings"] = json.dumps(chunk.settings)
        advance(1.0)
        done += len(numbers)
    if poor := result["slice_numbers"][()][result["poor_fit"][()]].tolist():
        warnings.warn(
            f"the result does not explain the data of slice{'s' * (len(poor) > 1)} {spell_slices(poor)}. "
            "Look there for motion, spikes, or wrongly read axes or trajectories.",
            DataFitWarning,
            stacklevel=1,
        )
