"""The named arrays of any container, and the choice of one of them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import h5py

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.containers import bart, hdf5, matlab, numpy_files
from jointdiff_jax.io.containers.lazy_array import LazyArray
from jointdiff_jax.io.formats import Format
from jointdiff_jax.io.limits import MIN_MATRIX

Variables = Mapping[str, LazyArray]
UNNAMED = ""  # the one array of a .npy or .cfl
CALIBRATION = "calibration"
TRAJECTORY_NAMES = ("traj", "trajectory")
_MOST_LISTED = 6


def open_variables(path: Path, file_format: Format, resources: ExitStack) -> Variables:
    match file_format:
        case Format.NPY:
            return {UNNAMED: numpy_files.open_npy(path, resources)}
        case Format.BART:
            return {UNNAMED: bart.open_array(path, resources)}
        case Format.NPZ:
            return numpy_files.open_npz(path, resources)
        case Format.MATLAB_5:
            return matlab.open_arrays(path)
        case Format.HDF5 | Format.MATLAB_73:
            file = resources.enter_context(h5py.File(path, "r"))
            return hdf5.open_arrays(file, matlab=file_format is Format.MATLAB_73)
    raise InputError(f"a {file_format} file holds no plain array. Give a .npy, .npz, .mat, .h5 or .cfl file.")


def choose_kspace(variables: Variables, key: str | None) -> str:
    """The name of the k-space: `key`, else `kspace`, else the only array that could be it."""
    if key is not None:
        key = key.strip("/")
        if UNNAMED in variables:
            raise InputError("it holds one array without a name. Leave out --key.")
        if key not in variables:
            raise InputError(f"it has no array {key!r}, but {_listing(variables)}. Correct --key.")
        return key
    if "kspace" in variables or len(variables) == 1:
        return "kspace" if "kspace" in variables else next(iter(variables))
    tests: list[Callable[[LazyArray], bool]] = [
        lambda array: array.dtype.kind == "c",
        lambda array: array.shape[-1:] == (2,),
    ]
    for looks_complex in tests:
        candidates = {
            name: array
            for name, array in variables.items()
            if looks_complex(array)
            and sum(size >= MIN_MATRIX for size in array.shape) >= 2
            and name not in (*TRAJECTORY_NAMES, CALIBRATION)
        }
        if len(candidates) == 1:
            return next(iter(candidates))
        if candidates:
            raise InputError(
                f"several arrays could be the k-space: {_listing(candidates)}. Choose with --key."
            )
    raise InputError(
        f"it holds no complex array, but {_listing(variables)}. Give raw k-space, or name it with --key."
    )


def choose_by_name(variables: Variables, names: Sequence[str]) -> LazyArray:
    """The array with one of these names, or the only one."""
    for name in names:
        if name in variables:
            return variables[name]
    if len(variables) == 1:
        return next(iter(variables.values()))
    raise InputError(f"it has no array {names[0]!r}, but {_listing(variables)}. Save it under that name.")


def _listing(variables: Variables) -> str:
    entries = [f"{name!r} ({array})" for name, array in variables.items()]
    return ", ".join(entries[:_MOST_LISTED] + ["..."] * (len(entries) > _MOST_LISTED)) or "nothing"
