"""A separate reference scan as a bare array: beside the k-space, or in a file of its own."""

from collections.abc import Callable

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.axes import name_axes
from jointdiff_jax.io.containers.lazy_array import LazyArray
from jointdiff_jax.io.limits import check_shape
from jointdiff_jax.io.spool import as_complex64

_USUAL_AXES = (
    "coil,row,column",
    "row,column,coil",
    "slice,coil,row,column",
    "row,column,slice,coil",
    "row,column,coil,slice",
    "row,column",
    "slice,row,column",
)


def reference_reader(
    array: LazyArray, shape: tuple[int, int, int, int], axes: str | None, frames: int = 1
) -> Callable[[int], np.ndarray]:
    """For a scan of `shape`. The array is too small to tell its axes, but they must suit that scan.

    `axes` is tried first, with and without its slices. All `frames` at a position may share a reference.
    """
    preferred = [axes, ",".join(name for name in axes.split(",") if name.strip() != "slice")] if axes else []
    for names in (*preferred, *_USUAL_AXES):
        try:
            named = name_axes(array, names, cartesian=True)
        except InputError:
            continue
        if (
            named.size("coil") == shape[1]
            and named.size("slice") in (1, shape[0], shape[0] // frames)
            and named.size("readout") == 1
        ):
            break
    else:
        raise InputError(
            f"the calibration ({array}) does not suit {shape[0]} slice(s) of {shape[1]} coil(s). "
            "Give complex 2D k-space of the same coils, for one slice or for each."
        )
    check_shape((1, shape[1], named.size("row"), named.size("column")))
    return lambda number: as_complex64(
        named.take(("coil", "row", "column"), slice=number % named.size("slice"))
    )
