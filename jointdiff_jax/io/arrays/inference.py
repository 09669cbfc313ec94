"""Infer the axes of a bare array from its shape and content, or refuse it with the likeliest names."""

import itertools
import math
import warnings

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.axes import NamedArray, name_axes, real_valued
from jointdiff_jax.io.arrays.domain import is_encoded
from jointdiff_jax.io.containers.lazy_array import LazyArray
from jointdiff_jax.io.limits import MAX_SLICE_BYTES, MAX_SLICES, MIN_MATRIX
from jointdiff_jax.io.scan import middle, spell_shape
from jointdiff_jax.physics.fourier import centred_ifft

_MOST_COILS = 128  # of any array that is built
_COILS_PER_SIDE = 2 / 3  # an axis this much shorter than both sides of the plane is not part of it
_UNRELATED, _RELATED = 0.3, 0.55  # real heads: coils are mostly 0.6 to 0.9 alike, other images 0.1 to 0.25
_BLOCK = 8
_CONCENTRATED = 0.2  # the share of its lines in which an axis of k-space has its power, at most
_ONE_IMAGE = 0.97  # the share of the strongest principal component, which coils do not reach


def infer_cartesian(array: LazyArray, *, stack: str = "coil") -> NamedArray:
    """The plane is the pair of neighbouring long axes; one further axis in front of it is `stack`."""
    sizes, ending = _long_axes(array)
    if len(sizes) < 2:
        raise InputError(f"an array of {array} has no plane. Data off the grid need --trajectory.")
    sides = [min(pair) for pair in itertools.pairwise(sizes)]
    start = int(np.argmax(sides))
    others = sizes[:start] + sizes[start + 2 :]
    if len(others) > 2 or sides.count(sides[start]) > 1 or sides[start] < MIN_MATRIX:
        raise ambiguous(array)

    def named(*other_names: str) -> NamedArray:
        names = [*other_names[:start], "row", "column", *other_names[start:], *ending]
        return name_axes(array, ",".join(names), cartesian=True)

    if not others:
        return named()
    guess = named(stack if start else "coil") if len(others) == 1 else named("slice", "coil")
    if guess.size("slice") > MAX_SLICES or 8 * math.prod(sizes) // guess.size("slice") > MAX_SLICE_BYTES:
        return guess  # too large to look at; the limits refuse it
    centre = {name: middle(guess.size(name), min(4, guess.size(name))) for name in ("row", "column")}
    _refuse_a_third_encoded_axis(guess, {}, **centre)
    if len(others) == 2:
        swapped = named("coil", "slice")
        likeness = _coil_likeness(guess), _coil_likeness(swapped)
        # A likeness of 1 is a copy, which coils never are.
        is_clear = min(likeness) < _UNRELATED and _RELATED < max(likeness) < 0.9999
        swap_is_clear = is_clear and likeness[1] > likeness[0]
        # Slices come first unless the content objects. After the plane, both orders are common.
        if swap_is_clear if start else not is_clear:
            raise ambiguous(array)
        guess = swapped if swap_is_clear else guess
    if guess.size("coil") > min(_COILS_PER_SIDE * sides[start], _MOST_COILS):
        raise ambiguous(array)
    coils = guess.take(("coil", "row", "column"), slice=guess.size("slice") // 2)
    if len(coils) > 2 and coils.imag.any() and _principal_share(coils) > _ONE_IMAGE:  # real data are refused
        warnings.warn(
            "the axis that is taken for coils holds nearly the same image each time. If those are frames or "
            "averages, name them so with --axes.",
            stacklevel=1,
        )
    if len(others) == start == array.shape[1] == 1 and _coil_likeness(guess) < _UNRELATED:
        warnings.warn(
            "the axis that is taken for coils holds unrelated images. If those are slices of one coil, "
            "say so with --axes slice,row,column.",
            stacklevel=1,
        )
    return guess


def infer_on_trajectory(array: LazyArray, shots: int, samples: int, *, has_kz: bool) -> NamedArray:
    """Find the trajectory's shots and samples among the axes; before them come (slice,) coil."""
    sizes, ending = _long_axes(array)
    wanted = [(name, size) for name, size in (("shot", shots), ("sample", samples)) if size > 1]
    count = len(wanted)
    found = [
        (start, [name for name, _ in order])
        for start in range(len(sizes) - count, -1, -1)
        for order in (wanted, wanted[::-1])
        if sizes[start : start + count] == [size for _, size in order]
    ]
    if not found:
        raise InputError(
            f"the k-space ({spell_shape(array.shape)}) does not match the trajectory's {shots} shots of "
            f"{samples} samples. Give the trajectory of this scan."
        )
    start, names = found[0]
    after = len(sizes) - start - count
    long = [axis for axis, size in enumerate(array.shape) if size > 1]
    known = dict(zip(long[start:], names, strict=False))
    if start > 2 or after > 1 or (start and after):
        raise ambiguous(array, known=known)
    names = ["slice", "coil"][2 - start :] + names + ["coil"] * after
    named = name_axes(array, ",".join(names + ending), cartesian=False)
    if not has_kz:
        _refuse_a_third_encoded_axis(named, known, shot=slice(1), sample=slice(None))
    return named


def _long_axes(array: LazyArray) -> tuple[list[int], list[str]]:
    """The sizes above 1, without a last axis of real and imaginary part, and the name of that axis."""
    sizes = [size for size in array.shape if size > 1]
    if array.dtype.kind == "c":
        return sizes, []
    if sizes[-1:] != [2]:
        raise ambiguous(array, "is real-valued") if 2 in sizes and len(sizes) > 2 else real_valued(array)
    return sizes[:-1], ["complex"]


def _refuse_a_third_encoded_axis(named: NamedArray, known: dict[int, str], **centre: slice) -> None:
    centres = [named.take(("coil", *centre), slice=n, **centre) for n in range(named.size("slice"))]
    power = _unit_peak(np.abs(centres)) ** 2
    if is_encoded(power.sum((1, 2, 3))) or is_encoded(power.sum((0, 2, 3))):
        raise ambiguous(named.array, "looks like 3D k-space", known)


def _coil_likeness(named: NamedArray) -> float:
    """0 to 1: how far neighbouring "coils" show the same fine detail, up to a smooth factor."""
    first = max(named.size("coil") // 2 - 2, 0)
    kspace = named.take(
        ("coil", "row", "column"), slice=named.size("slice") // 2, coil=slice(first, first + 4)
    )
    _, rows, columns = kspace.shape
    radius = np.hypot(*np.ix_(*(np.fft.fftshift(np.fft.fftfreq(size)) for size in (rows, columns))))
    detail = centred_ifft(_unit_peak(kspace) * radius)
    blocks = detail[:, : rows // _BLOCK * _BLOCK, : columns // _BLOCK * _BLOCK]
    blocks = blocks.reshape(len(detail), rows // _BLOCK, _BLOCK, columns // _BLOCK, _BLOCK)
    norms = np.sqrt((np.abs(blocks) ** 2).sum((2, 4)))
    most = (norms[1:] * norms[:-1]).sum()
    return float(np.abs((blocks[1:] * blocks[:-1].conj()).sum((2, 4))).sum() / most) if most else 1.0


def _unit_peak(values: np.ndarray) -> np.ndarray:
    finite = np.where(np.isfinite(values), values, 0)  # the scan's own check reports the others
    return finite / (np.abs(finite).max() or 1)


def _principal_share(members: np.ndarray) -> float:
    """Of the strongest component among (member, ...). Coils differ most, then slices, and frames least."""
    rows = _unit_peak(members).reshape(len(members), -1).astype(complex)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30)
    return float(np.linalg.eigvalsh(rows @ rows.conj().T)[-1] / len(rows))


def _power_profiles(array: LazyArray) -> list[np.ndarray]:
    """For each axis, the power at each of its places. The array is read in parts along its slowest axis."""
    axes = range(len(array.shape))
    long = [axis for axis in axes if array.shape[axis] > 2] or [0]
    slowest, profiles = long[-1 if array.column_major else 0], [np.zeros(size) for size in array.shape]
    for place in range(array.shape[slowest]):
        index = tuple(slice(place, place + 1) if axis == slowest else slice(None) for axis in axes)
        power = np.square(np.nan_to_num(np.abs(array.read(index)), posinf=0), dtype=float)
        for axis in axes:
            profiles[axis][index[axis]] += power.sum(tuple(other for other in axes if other != axis))
    return profiles


def _likeliest_names(array: LazyArray, known: dict[int, str]) -> list[str]:
    """For the axes longer than 1. `known` has those of a trajectory."""
    shape, profiles, names = array.shape, _power_profiles(array), dict(known)

    def unnamed() -> list[int]:
        return [axis for axis, size in enumerate(shape) if size > 1 and axis not in names]

    def spread(axis: int) -> tuple[float, int]:
        """Least for an axis of k-space. Among images, the longest comes first."""
        profile = _unit_peak(profiles[axis])
        share = profile.sum() ** 2 / ((profile**2).sum() or 1) / shape[axis]
        return min(share, _CONCENTRATED) if shape[axis] >= MIN_MATRIX else 1, -shape[axis]

    def principal_share(axis: int) -> float:
        index: list[int | slice] = [int(profile.argmax()) for profile in profiles]
        index[axis] = slice(None, None, 1 + shape[axis] // _MOST_COILS)
        whole = [n for n, name in names.items() if name in ("row", "column", "shot", "sample", "complex")]
        part = array.read(tuple(slice(None) if n in whole else at for n, at in enumerate(index)))
        return _principal_share(np.moveaxis(part, sum(n < axis for n in whole), 0))

    if array.dtype.kind != "c":
        names[[axis for axis in unnamed() if shape[axis] == 2][-1]] = "complex"
    if not known:
        names |= zip(sorted(sorted(unnamed(), key=spread)[:2]), ("row", "column"), strict=False)
    if third := [axis for axis in unnamed() if is_encoded(profiles[axis])][:1]:
        if known:
            names[third[0]] = "partition"
        else:  # the readout has no gaps
            volume = sorted(third + [axis for axis, name in names.items() if name != "complex"])
            volume.insert(0, volume.pop(int(np.argmax([profiles[axis].all() for axis in volume]))))
            names |= zip(volume, ("readout", "row", "column"), strict=True)
    others = sorted(unnamed(), key=lambda axis: (shape[axis] > _MOST_COILS, principal_share(axis)))
    names |= dict.fromkeys(others, "slice")
    if others and shape[others[0]] <= _MOST_COILS and principal_share(others[0]) < _ONE_IMAGE:
        names[others.pop(0)] = "coil"
    if len(others) > 1:
        names[others[-1]] = "frame"
    return [names[axis] for axis in sorted(names)]


def ambiguous(
    array: LazyArray, problem: str = "has ambiguous axes", known: dict[int, str] | None = None
) -> InputError:
    return InputError(
        f"its array ({array}) {problem}. Name its axes in order. By their content, the likeliest names are "
        f"--axes {','.join(_likeliest_names(array, known or {}))}"
    )
