"""Other tools and the user's own functions: their undersampled inputs, and their results back."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.atomic import atomic_path, remove_leftovers
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.io import Scan
from jointdiff_jax.io.arrays.padding import bounds
from jointdiff_jax.io.containers.variables import choose_by_name, open_variables
from jointdiff_jax.io.formats import blaming, detect
from jointdiff_jax.io.output.result import describe_result, opened_to_write
from jointdiff_jax.io.scan import middle, spell_shape

_ENDINGS = (".h5", "_v2.h5", ".cfl", ".npy", ".npz", ".mat", ".nii", ".nii.gz")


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
    """Another tool's results: for each pattern that it covers, a folder with a file for each scan."""

    name: str
    folders: dict[str, Path]

    @classmethod
    def find(cls, name: str, folder: Path, patterns: Sequence[str]) -> "External":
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
        stem = self.folders[pattern] / scan_name
        found = [path for ending in _ENDINGS if (path := Path(f"{stem}{ending}")).is_file()]
        if not found:
            raise InputError(
                f"{stem}.h5 is missing, and so is a .cfl, .npy, .npz, .mat or .nii of that name. "
                f"Run {self.name} on that scan, or leave it out."
            )
        if found[1:]:
            raise InputError(f"{found[0]} and {found[1].name} may both be the result. Remove one.")
        with blaming(path := found[0]), ExitStack() as resources:
            if ".nii" in path.name[len(scan_name) :]:
                import nibabel

                return _like_reference(
                    np.asarray(cast(nibabel.Nifti1Image, nibabel.load(path)).dataobj), scan
                )
            describe_result(path)  # which refuses an unfinished one of ours
            variables = open_variables(path, detect(path), resources)
            return _like_reference(choose_by_name(variables, ("reconstruction", "image")).read_all(), scan)


def call_function(
    name: str, function: Callable[..., ArrayLike], scan: Scan, sampling: Sampling
) -> tuple[np.ndarray, list[float]]:
    """The images of the user's function for the chosen slices, and its seconds for each."""
    images, seconds = [], []
    arguments = {} if sampling.trajectory is None else {"trajectory": sampling.trajectory}
    for number in scan.slice_numbers:
        measured, start = sampling.apply(scan.read_slice(number)), time.perf_counter()
        images.append(np.asarray(function(measured, **arguments)))
        seconds.append(time.perf_counter() - start)
    try:
        return _like_reference(np.stack(images), scan), seconds
    except InputError as error:
        raise InputError(f"The method {name}: {error}") from error


def _like_reference(volume: np.ndarray, scan: Scan) -> np.ndarray:
    """Slices may come first, or last as in BART and MATLAB."""
    count, plane, volume = len(scan.slice_numbers), scan.crop or scan.image_shape, volume.squeeze()
    planes, volume = (plane, scan.image_shape), volume[None] if volume.ndim == 2 else volume
    volume = (
        np.moveaxis(volume, -1, 0)
        if volume.shape[1:] not in planes and volume.shape[:-1] in planes
        else volume
    )
    if volume.shape[1:] not in planes or len(volume) not in (count, scan.shape[0]):
        raise InputError(
            f"its reconstruction is {spell_shape(volume.shape)}. Save it as {spell_shape((count, *plane))}."
        )
    if len(volume) != count:
        volume = volume[list(scan.slice_numbers)]
    if not np.isfinite(volume).all():
        raise InputError("its reconstruction holds NaN or infinity. Make it again.")
    rows, columns = map(middle, volume.shape[1:], plane)
    return (np.abs(volume) if np.iscomplexobj(volume) else volume)[:, rows, columns].astype(np.float32)
