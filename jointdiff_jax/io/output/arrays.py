"""A result's images or coil maps as a plain array, for BART, NumPy or MATLAB."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import h5py
import numpy as np

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.axes import ORDERS, WITHIN_SLICE
from jointdiff_jax.io.containers import bart

Axes = tuple[tuple[str, int], ...]  # each axis' name and length
_ACROSS_SLICES = ("frame", "slice", "readout", "partition")  # the last runs fastest in a result
_BART_NAMES = ("row", "column", "", "coil", "set", *[""] * (bart.SLICE_AXIS - 5), "slice", "", "")
_MOST_MATLAB_BYTES = 2**31


class Images:
    """A result's real or complex images, read a slice at a time."""

    name = "reconstruction"

    def __init__(self, result: h5py.File, is_complex: bool) -> None:
        self.result, self.dtype = result, np.dtype("<c8" if is_complex else "<f4")
        self.sizes = dict(zip(("slice", "row", "column"), result[self.name].shape, strict=True))

    def __getitem__(self, place: int) -> np.ndarray:
        turn = np.exp(1j * self.result["phase"][place]) if self.dtype.kind == "c" else 1
        return (self.result[self.name][place] * turn).astype(self.dtype)


class Maps:
    """A result's sets of coil maps. A second one is there only where anatomy may fold over."""

    name, dtype = "sensitivities", np.dtype("<c8")

    def __init__(self, result: h5py.File) -> None:
        self.result = result
        self._sets = [result[name] for name in (self.name, f"second_{self.name}") if name in result]
        slices, *others = result[self.name].shape
        self.sizes = dict(zip(ORDERS[".npy"], (slices, len(self._sets), *others), strict=True))

    def __getitem__(self, place: int) -> np.ndarray:
        return np.stack([maps[place] for maps in self._sets])


def check_fits(source: Images | Maps, path: Path) -> None:
    size = math.prod(source.sizes.values()) * source.dtype.itemsize
    if path.suffix.lower() == ".mat" and size >= _MOST_MATLAB_BYTES:
        raise InputError(
            f"{path} would take {size / 2**30:.1f} GiB, and a .mat file holds less than 2. "
            "Write .h5, which MATLAB's h5read opens, or choose fewer --slices."
        )


def _bart_axes(sizes: Mapping[str, int], of_input: Axes) -> Axes:
    """The input's axes, if it has any, with the result's lengths."""
    axes = dict(enumerate(of_input or ((name, 1) for name in _BART_NAMES)))
    axes = {number: axes.get(number, ("", 1)) for number in range(max(len(axes), len(_BART_NAMES)))}
    axes[bart.MAPS_AXIS if axes[bart.MAPS_AXIS][1] == 1 else len(axes)] = "set", 1
    stacks = [number for name in _ACROSS_SLICES for number in axes if axes[number][0] == name]
    lengths = {number: axes[number][1] for number in stacks}
    if math.prod(lengths.values()) != sizes["slice"]:  # some were chosen, so they fill one axis
        lengths = {stacks[-1]: sizes["slice"]}
    return tuple(
        (name, sizes.get(name, 1) if name in WITHIN_SLICE else lengths.get(number, 1))
        for number, (name, _) in axes.items()
    )


def _fill(array: np.ndarray, axes: Axes, source: Images | Maps) -> None:
    across, within = (
        [number for name in names for number, axis in enumerate(axes) if axis[0] == name]
        for names in (_ACROSS_SLICES, WITHIN_SLICE)
    )
    ordered = np.moveaxis(array, across + within, range(len(across + within)))
    for place, index in enumerate(np.ndindex(ordered.shape[: len(across)])):
        ordered[index] = source[place].reshape(ordered[index].shape)


def _append(path: Path, axes: Axes, source: Images | Maps, dtype: np.dtype, order: Literal["C", "F"]) -> None:
    shape, count = tuple(size for _, size in axes), source.sizes["slice"]
    with path.open("ab") as file:  # a full disk is an error here, but would kill a process that maps a file
        start = file.tell()
        file.writelines([bytes(math.prod(shape) // count * dtype.itemsize)] * count)
    _fill(np.memmap(path, dtype, "r+", start, shape, order), axes, source)


def export_array(source: Images | Maps, path: Path, record: str, bart_axes: Axes = ()) -> None:
    """Atomically, in the format that the suffix chooses. A .cfl lies on `bart_axes` if there are any."""
    kind = path.suffix.lower()
    axes = tuple((name, source.sizes[name]) for name in ORDERS.get(kind, ()) if name in source.sizes)
    axes = axes or _bart_axes(source.sizes, bart_axes)
    shape = tuple(size for _, size in axes)
    with atomic_path(path) as temporary:
        if kind == ".cfl":
            with atomic_path(path.with_suffix(".hdr")) as header:
                _append(temporary, axes, source, bart.DTYPE, "F")
                header.write_text(f"{bart.header_text(shape)}# Jointdiff\n{record}\n", encoding="ascii")
        elif kind == ".npy":
            with temporary.open("wb") as file:
                description = {"descr": source.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, description)
            _append(temporary, axes, source, source.dtype, "C")
        else:
            import scipy.io

            _fill(array := np.empty(shape, source.dtype, "F"), axes, source)
            variables = {source.name: array, "poor_fit": source.result["poor_fit"][()], "jointdiff": record}
            scipy.io.savemat(temporary, variables, appendmat=False)
