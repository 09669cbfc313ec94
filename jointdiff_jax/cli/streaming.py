"""Reconstruct one file in chunks of slices, from its reader to its result."""

import json
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from tqdm import tqdm

import jointdiff_jax
from jointdiff_jax.atomic import atomic_path, remove_leftovers
from jointdiff_jax.cli.targets import files_written, preview_of
from jointdiff_jax.errors import DataFitWarning
from jointdiff_jax.io import Scan, open_scan
from jointdiff_jax.io.exports import HDF5_SUFFIXES, export, suffix_of
from jointdiff_jax.io.mask_file import mask_for
from jointdiff_jax.io.preview import write_picture
from jointdiff_jax.io.result import start_result, write_slices
from jointdiff_jax.io.scan import spell_shape
from jointdiff_jax.io.selection import spell_slices
from jointdiff_jax.physics.masks import acceleration
from jointdiff_jax.pipeline.batching import slices_per_chunk

_PREVIEW_SLICES = 16


@dataclass(frozen=True, kw_only=True)
class Job:
    """What one `recon` command does to each of its files."""

    reading: Mapping[str, Any]  # keyword arguments of `open_scan`
    solving: Mapping[str, Any]  # keyword arguments of `reconstruct`
    request: Mapping[str, Any]  # the flags that shape a result, as it records them
    mask: str | None
    crop: bool
    quiet: bool

    def say(self, line: str) -> None:
        if not self.quiet:
            tqdm.write(line)


def reconstruct_file(source: Path, target: Path, job: Job) -> None:
    """The result appears last and at once, so one that exists is complete."""
    for path in files_written(target):
        remove_leftovers(path)
    is_hdf5 = suffix_of(target) in HDF5_SUFFIXES
    with ExitStack() as stack:
        with _warnings_about(source):
            scan = stack.enter_context(open_scan(source, **job.reading))
            mask = None if job.mask is None else mask_for(scan, job.mask, seed=job.solving["seed"])
        job.say(_summary(source, scan, mask))
        if is_hdf5:
            staging = stack.enter_context(atomic_path(target))
        else:
            staging = Path(stack.enter_context(tempfile.TemporaryDirectory()), "result.h5")
        result = stack.enter_context(h5py.File(staging, "w"))
        start_result(result, scan, job.request)
        with _warnings_about(source):
            _fill(result, scan, mask, job, label=source.name, with_sensitivities=is_hdf5)
        if preview := preview_of(target):
            write_picture(result, stack.enter_context(atomic_path(preview)), most_slices=_PREVIEW_SLICES)
        if not is_hdf5:
            export(result, scan, target)
        result.close()
    job.say(f"wrote {target}" + (f" and {preview.name}" if preview else ""))


def _fill(
    result: h5py.File, scan: Scan, mask: np.ndarray | None, job: Job, *, label: str, with_sensitivities: bool
) -> None:
    def trim(images: np.ndarray | None) -> np.ndarray | None:
        return scan.cropped(images) if job.crop and images is not None else images

    done = 0
    bar_format = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=len(scan.slice_numbers), desc=label, bar_format=bar_format, disable=job.quiet) as bar:
        for numbers, trajectory in scan.chunks(slices_per_chunk(scan.coils, *scan.image_shape)):

            def advance(fraction: float, start: int = done, count: int = len(numbers)) -> None:
                bar.update(max(min(start + fraction * count, bar.total) - bar.n, 0))

            kept = None if mask is None else mask[list(numbers)]
            kspace = scan.read(numbers)
            if kept is not None:
                kspace *= kept[:, None]
            chunk = jointdiff_jax.reconstruct(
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
            stacklevel=1,
        )


def _summary(source: Path, scan: Scan, mask: np.ndarray | None) -> str:
    count = len(scan.slice_numbers)
    facts = [
        f"{count} slice{'s' * (count > 1)} of {spell_shape(scan.image_shape)}, "
        f"{scan.coils} coil{'s' * (scan.coils > 1)}",
        *scan.notes,
    ]
    if scan.trajectory is None:
        number = scan.slice_numbers[count // 2]
        kept = True if mask is None else mask[number]
        pattern = np.asarray(scan.read_slice(number).any(0) & kept)
        if pattern.any():
            facts.append(f"acceleration {acceleration(pattern, scan.support):.2f}")
    return f"{source} ({scan.format}): {'; '.join(facts)}"


@contextmanager
def _warnings_about(source: Path) -> Iterator[None]:
    """Print each warning once with the file's name, also when another file gave the same one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("ignore", DataFitWarning)  # it counts slices within a chunk
        yield
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        tqdm.write(f"warning: {source}: {message}", file=sys.stderr)
