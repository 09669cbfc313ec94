"""Coil maps and other models that the user gives beside a scan."""

import itertools
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.axes import ORDERS, WITHIN_SLICE, NamedArray
from jointdiff_jax.io.containers import bart
from jointdiff_jax.io.containers.lazy_array import LazyArray
from jointdiff_jax.io.containers.variables import choose_by_name, open_variables
from jointdiff_jax.io.formats import Format, blaming, detect
from jointdiff_jax.io.output.result import describe_result
from jointdiff_jax.io.scan import Scan, spell_shape
from jointdiff_jax.io.selection import spell_slices

_NAMES = ("sensitivities", "maps")


def _named_by_bart(array: LazyArray, scan: Scan) -> NamedArray:
    """A volume's maps lie as its image does. "readout" is then the axis along which slices are made."""
    spatial = [axis for axis in range(bart.COIL_AXIS) if array.shape[axis] > 1]
    order = [name if name in ("row", "column") else "readout" for name, _ in scan.bart_axes[: bart.COIL_AXIS]]
    if len({*order}) < len(spatial):
        order = ["readout", "row", "column"] if scan.trajectory is None else ["row", "column", "readout"]
    names = dict(zip(spatial, order if len(spatial) == 3 else ("row", "column"), strict=False))
    names |= dict.fromkeys(range(bart.MAPS_AXIS, len(array.shape)), "slice")
    names |= {bart.COIL_AXIS: "coil", bart.MAPS_AXIS: "set"}
    return NamedArray(array, tuple(names.get(axis, "") for axis in range(len(array.shape))))


def _named_by_lengths(array: LazyArray, lengths: dict[str, tuple[int, ...]]) -> NamedArray:
    """With all five axes or only the long ones. Where both would fit, an axis holds slices and not sets."""
    for order in ORDERS.values():
        for values in itertools.product(*lengths.values()):
            sizes = dict(zip(lengths, values, strict=True))
            if array.shape == tuple(sizes[name] for name in order):
                return NamedArray(array, order)
            long = [name for name in order if sizes[name] > 1]
            if len(array.shape) < len(order) and [sizes[name] for name in long] == [
                size for size in array.shape if size > 1
            ]:
                return NamedArray(array, tuple(long.pop(0) if size > 1 else "" for size in array.shape))
    return NamedArray(array, ("",) * len(array.shape))


def _reader(array: LazyArray, scan: Scan, is_bart: bool, numbers: list[int]) -> Callable[[int], np.ndarray]:
    """`numbers` are those of the slices that the maps are for, if they are a result of chosen slices."""
    (count, coils, *_), (rows, columns) = scan.shape, scan.image_shape
    positions = count if scan.positions is None else len(np.unique(scan.positions))
    chosen, counts = scan.slice_numbers, (len(numbers),) if numbers else (count, positions, 1)
    lengths = {
        "slice": counts if numbers else (len(chosen), *counts),
        "set": (1, 2),
        "coil": (coils,),
        "row": (rows,),
    }
    lengths |= {"column": (columns,)}
    named = _named_by_bart(array, scan) if is_bart else _named_by_lengths(array, lengths)
    depth = named.size("readout")
    sizes = {name: named.size(name) for name in lengths} | {"slice": named.size("slice") * depth}
    if any(size not in lengths[name] for name, size in sizes.items()):
        raise InputError(
            f"the maps ({array}) do not suit {count} slice(s) of {coils} coil(s) at "
            f"{spell_shape(scan.image_shape)}. Give one or two sets, of the size before any crop."
        )

    if missing := [number for number in chosen if numbers and number not in numbers]:
        raise InputError(f"it has no maps for slice {spell_slices(missing)}. Choose others with --slices.")
    places = {number: numbers.index(number) if numbers else number % sizes["slice"] for number in chosen}
    may_be_of_chosen = sizes["slice"] == len(chosen) and list(places.values()) != list(range(len(chosen)))
    if sizes["slice"] not in counts or may_be_of_chosen:
        raise InputError(
            "the maps do not say which slices they are for. Give those of all, or the .h5 result."
        )

    def read(number: int) -> np.ndarray:
        stack, place = divmod(places[number], depth)
        return named.take(WITHIN_SLICE, slice=stack, readout=place)

    return read


def maps_reader(path: Path, scan: Scan) -> Callable[[int], np.ndarray]:
    """A slice's number in the scan -> its maps (set, coil, row, column). The file closes with the scan."""
    with blaming(path):
        variables = open_variables(path, file_format := detect(path), scan.resources)
        arrays = [choose_by_name(variables, _NAMES)]
        arrays += [variables[name] for name in ("second_sensitivities",) if name in variables]  # of a result
        result = describe_result(path)
        numbers = (
            result["values"]["slice_numbers"].tolist() if result and "slices" in result["request"] else []
        )
        readers = [_reader(array, scan, file_format is Format.BART, numbers) for array in arrays]

    def read(number: int) -> np.ndarray:
        with blaming(path):
            return np.concatenate([read_set(number) for read_set in readers])

    return read


def read_model(path: Path, name: str) -> np.ndarray:
    """A field map ([slice,] row, column), a basis or sample times, without their axes of length 1."""
    with blaming(path), ExitStack() as resources:
        array = choose_by_name(open_variables(path, file_format := detect(path), resources), (name,))
        values = array.read_all().squeeze()
    has_slices_last = values.ndim == 3 and file_format in (Format.BART, Format.MATLAB_5, Format.MATLAB_73)
    values = np.moveaxis(values, 2, 0) if has_slices_last else values
    values = values.reshape(-1, 1) if name == "basis" and values.ndim < 2 else values
    return values if values.imag.any() else values.real
