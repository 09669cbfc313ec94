"""Undersampled inputs for other tools, and their results back, both in fastMRI's layout."""

from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from jointdiff_jax.atomic import atomic_path, remove_leftovers
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.io import Scan
from jointdiff_jax.io.arrays.padding import bounds
from jointdiff_jax.io.containers import hdf5
from jointdiff_jax.io.formats import blaming
from jointdiff_jax.io.output.result import describe_result, opened_to_write
from jointdiff_jax.io.scan import middle, spell_shape


def write_input(path: Path, scan: Scan, sampling: Sampling, contrast: str) -> None:
    """The chosen slices as a fastMRI test file, which holds no reference."""
    path.parent.mkdir(parents=True, exist_ok=True)
    remove_leftovers(path)
    with atomic_path(path) as temporary, opened_to_write(temporary) as (file, _):
        plane = sampling.mask.shape if sampling.trajectory is None else sampling.trajectory.shape[:2]
        kspace = file.create_dataset("kspace", (len(scan.slice_numbers), scan.coils, *plane), np.complex64)
        for position, number in enumerate(scan.slice_numbers):
            kspace[position] = sampling.apply(scan.read_slice(number))
        file.attrs.update(acquisition=contrast.encode(errors="replace").decode())
        file.attrs.update(acceleration=sampling.acceleration)
        if sampling.trajectory is not None:
            file.update(traj=sampling.trajectory, n=scan.image_shape)
            return
        whole_columns = (sampling.mask == sampling.mask[0]).all()
        file["mask"] = (sampling.mask[0] if whole_columns else sampling.mask).astype(np.float32)
        file["ismrmrd_header"] = _header(scan)
        file.attrs["num_low_frequency"] = sampling.calibration_lines


def _header(scan: Scan) -> bytes:
    """The fields that fastMRI's loader reads. The scan's own header could name the patient."""
    columns = scan.image_shape[1]
    acquired = slice(0, columns) if scan.support is None else bounds(scan.support)[1]
    spaces = "".join(
        f"<{name}><matrixSize><x>{shape[0]}</x><y>{shape[1]}</y><z>1</z></matrixSize></{name}>"
        for name, shape in (("encodedSpace", scan.image_shape), ("reconSpace", scan.crop or scan.image_shape))
    )
    return (
        f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{spaces}<encodingLimits>'
        f"<kspace_encoding_step_1><minimum>0</minimum><maximum>{acquired.stop - acquired.start - 1}</maximum>"
        f"<center>{columns // 2 - acquired.start}</center></kspace_encoding_step_1></encodingLimits>"
        "<trajectory>cartesian</trajectory></encoding></ismrmrdHeader>"
    ).encode()


@dataclass(frozen=True)
class External:
    """Another tool's results: a folder of SCAN.h5 for each pattern that it covers."""

    name: str
    folders: dict[str, Path]

    @classmethod
    def find(cls, name: str, folder: Path, patterns: tuple[str, ...]) -> "External":
        """FOLDER/PATTERN/; with one pattern, FOLDER itself will do."""
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Name the one that holds the results of {name}.")
        folders = {pattern: folder / pattern for pattern in patterns if (folder / pattern).is_dir()}
        if not folders and len(patterns) > 1:
            raise InputError(
                f"{folder} has no subfolder named after a pattern ({', '.join(patterns)}). "
                "Sort the results into such folders, or choose their one pattern with --patterns."
            )
        return cls(name, folders or {patterns[0]: folder})

    def read(self, pattern: str, scan_name: str, scan: Scan) -> np.ndarray:
        """(slice, row, column) like the reference, from a result for the chosen slices or for all."""
        candidates = [self.folders[pattern] / f"{scan_name}{ending}" for ending in (".h5", "_v2.h5")]
        path = next(filter(Path.is_file, candidates), None)
        if path is None:
            raise InputError(f"{candidates[0]} is missing. Run {self.name} on that scan, or leave it out.")
        with blaming(path), h5py.File(path, "r") as file:
            describe_result(path)  # which refuses an unfinished one of ours
            stored = hdf5.open_arrays(file).get("reconstruction")
            if stored is None:
                raise InputError("it has no dataset 'reconstruction'. Save the result in fastMRI's layout.")
            return _like_reference(stored.read_all(), scan)


def _like_reference(volume: np.ndarray, scan: Scan) -> np.ndarray:
    count, plane = len(scan.slice_numbers), scan.crop or scan.image_shape
    if volume.ndim == 2 or (volume.ndim == 4 and volume.shape[1] == 1):  # fastMRI's U-Net keeps a channel
        volume = volume.reshape(-1, *volume.shape[-2:])
    fits = volume.ndim == 3 and volume.shape[1:] in (plane, scan.image_shape)
    if not fits or len(volume) not in (count, scan.shape[0]):
        raise InputError(
            f"its reconstruction is {spell_shape(volume.shape)}. Save it as {spell_shape((count, *plane))}."
        )
    if len(volume) != count:
        volume = volume[list(scan.slice_numbers)]
    if not np.isfinite(volume).all():
        raise InputError("its reconstruction holds NaN or infinity. Make it again.")
    rows, columns = map(middle, volume.shape[1:], plane)
    return (np.abs(volume) if np.iscomplexobj(volume) else volume)[:, rows, columns].astype(np.float32)
