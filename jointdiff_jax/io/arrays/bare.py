"""Make a scan of a bare array: NumPy, MATLAB, BART or plain HDF5."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.axes import STACKED, NamedArray, name_axes
from jointdiff_jax.io.arrays.domain import is_centred_kspace
from jointdiff_jax.io.arrays.inference import ambiguous, infer_cartesian, infer_on_trajectory
from jointdiff_jax.io.arrays.layouts import Layout, recognise
from jointdiff_jax.io.arrays.reference import reference_reader
from jointdiff_jax.io.arrays.repeats import Repeats
from jointdiff_jax.io.arrays.stacks import stack_of
from jointdiff_jax.io.bands import repeated, with_bands
from jointdiff_jax.io.containers import bart
from jointdiff_jax.io.containers.lazy_array import LazyArray
from jointdiff_jax.io.containers.variables import TRAJECTORY_NAMES, Variables, choose_kspace
from jointdiff_jax.io.formats import Format
from jointdiff_jax.io.limits import MAX_MATRIX, check_matrix, check_shape
from jointdiff_jax.io.origin import Header
from jointdiff_jax.io.scan import ReadOptions, Scan, shifted
from jointdiff_jax.io.shots import stacks, trajectories
from jointdiff_jax.io.spool import Spool, as_complex64, slice_volume
from jointdiff_jax.sampling.trajectories import golden_angle_spokes

Plane = tuple[str, str]


def read_scan(
    variables: Variables,
    file_format: Format,
    options: ReadOptions,
    resources: ExitStack,
    *,
    stack: str = "coil",
) -> Scan:
    """`stack` names a single axis in front of the plane."""
    is_free = options.axes is None and options.domain in (None, "kspace")
    known = recognise(variables, file_format, options.key) if is_free else None
    layout, key = known or (Layout(), choose_kspace(variables, options.key))
    _check_holds_numbers(variables[key])
    array, raw = layout.stored(variables[key]), _find_trajectory(variables, options)
    axes = options.axes
    if known:
        axes = ",".join(layout.names(array))
    elif file_format is Format.BART and axes is None:
        axes, raw = bart.axis_names(array.shape, cartesian=raw is None), raw and raw.repeated_for(array.shape)
    if axes is not None:
        named = name_axes(array, axes, cartesian=raw is None and not layout.has_golden_angles)
    elif raw is None:
        named = infer_cartesian(array, stack=stack)
    else:
        named = infer_on_trajectory(array, *raw.points.shape[-3:-1], has_kz=raw.kz is not None)
    matrix = _stored_matrix(variables) if raw else None
    if layout.has_golden_angles and raw is None:
        points = golden_angle_spokes(named.size("shot"), named.size("sample"))
        raw, matrix = trajectories.RawTrajectory(points, trajectories.PER_PIXEL), (len(points[0]) // 2,) * 2

    slab = variables[layout.slab].shape[0] if layout.slab else None
    if raw is not None and raw.kz is not None:
        scan = stack_of(named, raw, matrix, options, resources)
    else:
        scan = _images(named, raw, matrix, slab, options, resources)
    scan = _averaged(scan, named.size("average"))
    scan = _padded_to_square(scan) if layout.pads_to_square else scan
    if options.multiband:
        scan = repeated(scan, named.size("frame"), options.multiband[0])
    stored = {
        name: variables[name].read_all().real for name in ("sample_times", "echo_times") if name in variables
    }
    header = Header(echo_times=tuple(1000 * stored.get("echo_times", np.zeros(0)).ravel()))
    scan = replace(scan, sample_times=stored.get("sample_times"), header=header)
    if layout.calibration in variables and key != layout.calibration and (raw is None or options.multiband):
        names = ",".join(name for name in named.names if name not in ("", "average", "frame"))
        reader = reference_reader(variables[layout.calibration], scan.shape, names, named.size("frame"))
        scan = replace(scan, read_calibration=reader, notes=(*scan.notes, "a separate reference scan"))
    note = f"{f'array {key!r} with ' if key else ''}axes {named}{', as guessed' * (axes is None)}"
    scan = replace(scan, format=layout.name or file_format, notes=(note, *scan.notes))
    scan = replace(scan, bart_axes=_image_axes(named, scan)) if file_format is Format.BART else scan
    scan = _with_frames(scan, named, file_format is Format.BART and options.axes is None)
    return shifted(with_bands(scan, *options.multiband) if options.multiband else scan, layout.shift)


def _image_axes(named: NamedArray, scan: Scan) -> tuple[tuple[str, int], ...]:
    """BART puts the image of samples on a trajectory on its first two axes."""
    names = ["" if name in ("sample", "shot") else name for name in (*named.names, "")]
    for name in ("row", "column") * ("sample" in named.names):
        names[names.index("")] = name
    axes = list(zip(names, (*named.array.shape, 1), strict=True))
    if scan.trajectory is not None and scan.shape[2] < named.size("shot"):  # the shots hold the partitions
        axes[names.index("")] = "partition", scan.slices_per_slab
    return tuple(axes)


def _with_frames(scan: Scan, named: NamedArray, is_bart: bool) -> Scan:
    """Without an axis `frame`, a series has its frames on the leading axis. BART's slices are none."""
    numbers, frames = np.arange(scan.shape[0]), named.size("frame")
    if "frame" in named.names:
        frame, position = np.divmod(numbers, len(numbers) // frames)
        counters = {name: x for name, x in (("frame", frame), ("slice", position)) if x.any()}
        return replace(scan, positions=position, names_its_frames=frames > 1, counters=counters)
    frames = 1 if is_bart else (named.sizes("slice") or (1,))[0]
    frames = math.gcd(frames, len(numbers) // scan.slices_per_slab)  # a stack's slices were its partitions
    return replace(scan, positions=numbers % (len(numbers) // frames))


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


def _images(
    named: NamedArray,
    raw: trajectories.RawTrajectory | None,
    file_matrix: tuple[int, int] | None,
    slab: int | None,
    options: ReadOptions,
    resources: ExitStack,
) -> Scan:
    """Each average is still an image of its own. `slab` is as for `_placed_in_slab`."""
    plane = ("row", "column") if raw is None else ("shot", "sample")
    third = "readout" if "readout" in named.names else "partition"
    count, depth = math.prod(map(named.size, STACKED)), slab or named.size(third)
    shape = count * depth, named.size("coil"), named.size(plane[0]), named.size(plane[1])
    scan = Scan(shape=shape, read_slice=partial(_read_slice, named, plane))
    if raw is not None:
        averaged = count // named.size("average"), *shape[1:]
        if depth > 1 and raw.points.shape[:-3] == (averaged[0] * depth,):
            volumes = raw.points.reshape(-1, depth, *raw.points.shape[1:])
            raw = replace(raw, points=np.stack(list(map(stacks.common_shots, volumes))))
        points, matrix, note = trajectories.normalise(raw, options, averaged, file_matrix)
        scan = replace(scan, trajectory=points, matrix=matrix, notes=(note,))
    elif depth > 1:
        _check_is_a_volume(named, third, options)
    check_shape(shape, scan.matrix)
    if depth > 1:
        spool = Spool(shape, resources, scan.matrix)
        for number in range(count):
            read_row = partial(_read_row, named, (third, "coil", plane[1]), plane[0], number)
            placed = _placed_in_slab(read_row, slab) if slab else read_row
            slice_volume(spool, placed, first_slice=number * depth, axis=third, is_meant_partial=bool(slab))
        notes = (*scan.notes, f"3D: slices run along the {third}{'s' * (third == 'partition')}")
        return replace(
            scan,
            read_slice=spool.read_slice,
            notes=notes,
            slices_per_slab=depth,
            columns_are_partitions=third == "readout",
        )
    slow_to_fast = named.names[::-1] if named.array.column_major else named.names
    if count > 1 and raw is None and {*STACKED} & {*slow_to_fast[max(map(slow_to_fast.index, plane)) :]}:
        # Each slice is spread over the whole file: reading them one by one would take quadratic time.
        spool = Spool(shape, resources)
        for row in range(shape[2]):
            spool.write_row(row, named.take((*STACKED, "coil", "column"), row=row).reshape(*shape[:2], -1))
        return replace(scan, read_slice=spool.read_slice)
    return scan


def _read_slice(named: NamedArray, plane: Plane, number: int) -> np.ndarray:
    return as_complex64(named.take(("coil", *plane), **named.place_of(number)))


def _read_row(named: NamedArray, order: tuple[str, ...], name: str, number: int, row: int) -> np.ndarray:
    return named.take(order, **named.place_of(number), **{name: row})


def _check_is_a_volume(named: NamedArray, third: str, options: ReadOptions) -> None:
    if options.domain not in (None, "kspace"):
        raise InputError(
            "3D data must be centred k-space. For coil images, call the third axis 'slice' in --axes."
        )
    check_matrix([max(named.array.shape)])
    if options.domain is None:
        read_row = partial(_read_row, named, ("coil", third, "column"), "row", 0)
        near = range(max(named.size("row") // 2 - 4, 0), min(named.size("row") // 2 + 5, named.size("row")))
        strongest = np.nan_to_num(max(map(read_row, near), key=lambda row: np.abs(row).max()))
        if strongest.any() and not is_centred_kspace(strongest):
            raise ambiguous(named.array, "does not look like centred 3D k-space; --domain kspace insists")
    check_matrix([named.size(third)] * 2)


def _placed_in_slab(read_row: Callable[[int], np.ndarray], slab: int) -> Callable[[int], np.ndarray]:
    """Partial kz among `slab` partitions, mirrored, so that an inverse FFT acts as a forward one."""
    powers = np.abs(read_row(0)).sum((1, 2))
    if not len(powers) <= slab <= MAX_MATRIX:
        raise InputError(f"its {len(powers)} partitions do not fit a slab of {slab} slices. Copy it again.")
    places = (slab // 2 + powers.argmax() - np.arange(len(powers))) % slab

    def read(row: int) -> np.ndarray:
        partitions = read_row(row)
        padded = np.zeros((slab, *partitions.shape[1:]), np.complex64)
        padded[places] = partitions
        return padded

    return read


def _averaged(scan: Scan, averages: int) -> Scan:
    """Averages may hold different lines."""
    count = scan.shape[0] // averages

    def read_slice(number: int) -> np.ndarray:
        repeats = Repeats(scan.shape[1:])
        for place in range(number, scan.shape[0], count):
            repeats.add(scan.read_slice(place), slice(None))
        return repeats.mean()

    return scan if averages == 1 else replace(scan, shape=(count, *scan.shape[1:]), read_slice=read_slice)


def _padded_to_square(scan: Scan) -> Scan:
    rows, columns = scan.shape[2:]
    before = rows // 2 - columns // 2
    widths = (0, 0), (0, 0), (before, rows - columns - before)
    if columns >= rows:
        return scan
    return replace(
        scan, shape=(*scan.shape[:3], rows), read_slice=lambda n: np.pad(scan.read_slice(n), widths)
    )
