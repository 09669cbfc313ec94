"""Make a scan of a bare array: NumPy, MATLAB, BART or plain HDF5."""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import trajectories
from jointdiff_jax.io.arrays import bart
from jointdiff_jax.io.arrays.axes import NamedArray, infer_cartesian, infer_on_trajectory, name_axes
from jointdiff_jax.io.arrays.lazy_array import LazyArray
from jointdiff_jax.io.arrays.reference import reference_reader
from jointdiff_jax.io.arrays.variables import CALIBRATION, TRAJECTORY_NAMES, Variables, choose_kspace
from jointdiff_jax.io.formats import Format
from jointdiff_jax.io.limits import check_matrix, check_shape
from jointdiff_jax.io.scan import ReadOptions, Scan
from jointdiff_jax.io.spool import Spool, as_complex64, slice_volume


def read_scan(
    variables: Variables,
    file_format: Format,
    options: ReadOptions,
    resources: ExitStack,
    *,
    stack: str = "coil",
) -> Scan:
    """`stack` names a single axis in front of the plane."""
    key = choose_kspace(variables, options.key)
    array = variables[key]
    _check_holds_numbers(array)
    raw = _find_trajectory(variables, options)
    axes = options.axes
    if axes is None and file_format is Format.BART:
        axes = bart.axis_names(array.shape, cartesian=raw is None)
    if axes is not None:
        named = name_axes(array, axes, cartesian=raw is None)
    elif raw is None:
        named = infer_cartesian(array, stack=stack)
    else:
        named = infer_on_trajectory(array, *raw.points.shape[-3:-1])

    if raw is not None:
        scan = _on_trajectory(named, raw, _stored_matrix(variables), options)
    elif named.size("readout") > 1:
        scan = _volume(named, options, resources)
    else:
        scan = _stack(named, resources)
    if CALIBRATION in variables and key != CALIBRATION and raw is None:
        own_axes = ",".join(filter(None, named.names))
        reader = reference_reader(variables[CALIBRATION], scan.shape, own_axes)
        scan = replace(scan, read_calibration=reader, notes=(*scan.notes, "a separate reference scan"))
    # In a series, the leading axis is frames; so are all of BART's but that for slices.
    frames = (named.sizes("slice") or (1,))[0]
    if file_format is Format.BART and options.axes is None:
        frames = math.prod(array.shape[bart.MAPS_AXIS : bart.SLICE_AXIS])
    scan = replace(scan, positions=np.arange(scan.shape[0]) % (scan.shape[0] // frames))
    note = f"{f'array {key!r} with ' if key else ''}axes {named}"
    return replace(scan, format=file_format, notes=(note, *scan.notes))


def _check_holds_numbers(array: LazyArray) -> None:
    if array.dtype.hasobject:
        raise InputError("it holds Python objects, which are never unpickled. Save a plain complex array.")
    if array.dtype.kind not in "biufc" or not math.prod(array.shape):
        raise InputError(f"its array ({array}) holds no numbers. Save the k-space as a complex array.")


def _find_trajectory(variables: Variables, options: ReadOptions) -> trajectories.RawTrajectory | None:
    if options.trajectory is not None:
        return trajectories.load_trajectory(options.trajectory)
    return next(
        (trajectories.from_array(variables[name]) for name in TRAJECTORY_NAMES if name in variables), None
    )


def _stored_matrix(variables: Variables) -> tuple[int, int] | None:
    if "n" not in variables:
        return None
    sizes = variables["n"].read_all().ravel()
    if (
        sizes.size not in (1, 2)
        or sizes.dtype.kind not in "iuf"
        or not all(float(n).is_integer() for n in sizes)
    ):
        raise InputError("its 'n' must be the matrix size: one or two whole numbers. Correct it.")
    return int(sizes[0]), int(sizes[-1])


def _shape(named: NamedArray, plane: tuple[str, str]) -> tuple[int, int, int, int]:
    return named.size("slice"), named.size("coil"), named.size(plane[0]), named.size(plane[1])


def _stack(named: NamedArray, resources: ExitStack) -> Scan:
    shape = _shape(named, ("row", "column"))
    check_shape(shape)
    slow_to_fast = named.names[::-1] if named.array.column_major else named.names
    after_plane = slow_to_fast[max(slow_to_fast.index("row"), slow_to_fast.index("column")) :]
    if shape[0] > 1 and "slice" in after_plane:
        # Each slice is spread over the whole file: reading them one by one would take quadratic time.
        spool = Spool(shape, resources)
        for row in range(shape[2]):
            spool.write_row(row, named.take(("slice", "coil", "column"), row=row))
        return Scan(shape=shape, read_slice=spool.read_slice)
    return Scan(shape=shape, read_slice=partial(_read_slice, named, ("coil", "row", "column")))


def _read_slice(named: NamedArray, order: tuple[str, ...], number: int) -> np.ndarray:
    return as_complex64(named.take(order, slice=number))


def _volume(named: NamedArray, options: ReadOptions, resources: ExitStack) -> Scan:
    if options.domain not in (None, "kspace"):
        raise InputError(
            "3D data must be centred k-space. For coil images, call the third axis 'slice' in --axes."
        )
    volumes, *rest = _shape(named, ("row", "column"))
    depth = named.size("readout")
    check_matrix((depth, *rest[1:]))
    spool = Spool((volumes * depth, rest[0], rest[1], rest[2]), resources)

    def read_row(volume: int, row: int) -> np.ndarray:
        return named.take(("readout", "coil", "column"), slice=volume, row=row)

    for volume in range(volumes):
        slice_volume(
            spool, partial(read_row, volume), first_slice=volume * depth, check_domain=not options.domain
        )
    return Scan(shape=spool.shape, read_slice=spool.read_slice, notes=("3D: slices run along the readout",))


def _on_trajectory(
    named: NamedArray,
    raw: trajectories.RawTrajectory,
    file_matrix: tuple[int, int] | None,
    options: ReadOptions,
) -> Scan:
    shape = _shape(named, ("shot", "sample"))
    points, matrix, note = trajectories.normalise(raw, options, shape, file_matrix)
    check_shape(shape, matrix)
    read_slice = partial(_read_slice, named, ("coil", "shot", "sample"))
    return Scan(shape=shape, read_slice=read_slice, trajectory=points, matrix=matrix, notes=(note,))
