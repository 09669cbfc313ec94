"""Name the axes of a bare array: as the user says, or from its shape and content."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays.domain import to_image
from jointdiff_jax.io.arrays.lazy_array import LazyArray
from jointdiff_jax.io.limits import MAX_SLICE_BYTES, MAX_SLICES, MIN_MATRIX
from jointdiff_jax.io.scan import middle, spell_shape

NAMES = ("slice", "coil", "row", "column", "readout", "shot", "sample", "complex")
_SPELLINGS = {"col": "column", "ri": "complex"}
_COILS_PER_SIDE = 2 / 3  # an axis this much shorter than both sides of the plane is not part of it
_ENCODED_PEAK = 30  # centre over typical power, above which an axis is itself Fourier encoded
_UNRELATED, _RELATED = 0.3, 0.55  # real heads: coils are mostly 0.6 to 0.9 alike, other images 0.1 to 0.25
_BLOCK = 8


@dataclass(frozen=True)
class NamedArray:
    """An array with a name for each axis; unused axes of length 1 have the empty name."""

    array: LazyArray
    names: tuple[str, ...]

    def sizes(self, name: str) -> tuple[int, ...]:
        return tuple(size for size, label in zip(self.array.shape, self.names, strict=True) if label == name)

    def size(self, name: str) -> int:
        return math.prod(self.sizes(name))

    def take(self, order: tuple[str, ...], **positions: int | slice) -> np.ndarray:
        """The complex part at `positions`, with its axes in `order`. Repeated names act as one axis."""
        index: list[int | slice] = [slice(None) if name else 0 for name in self.names]
        for name, position in positions.items():
            axes = [axis for axis, label in enumerate(self.names) if label == name]
            for axis in reversed(axes):
                if isinstance(position, slice):
                    index[axis] = position
                else:
                    position, index[axis] = divmod(position, self.array.shape[axis])
        part = self.array.read(tuple(index))
        left = [name for name, entry in zip(self.names, index, strict=True) if isinstance(entry, slice)]
        if "complex" in left:
            real, imaginary = np.moveaxis(part, left.index("complex"), 0)
            part = real + 1j * imaginary
            left.remove("complex")
        groups = [[axis for axis, label in enumerate(left) if label == name] for name in order]
        shape = [math.prod(part.shape[axis] for axis in group) for group in groups]
        return part.transpose([axis for group in groups for axis in group]).reshape(shape)

    def __str__(self) -> str:
        used = [(name, size) for name, size in zip(self.names, self.array.shape, strict=True) if name]
        return ", ".join(f"{name} ({size})" for name, size in used)


def name_axes(array: LazyArray, axes: str, *, cartesian: bool) -> NamedArray:
    """Apply comma-separated names, one for each axis or one for each axis longer than 1."""
    words = [word.strip().lower().removesuffix("s") for word in axes.split(",")]
    names = [_SPELLINGS.get(word, word) for word in words]
    plane, others = (("row", "column"), ("shot", "sample"))[:: 1 if cartesian else -1]
    if unknown := [name for name in names if name not in NAMES]:
        raise InputError(f"--axes has no name {unknown[0]!r}. Use {', '.join(NAMES)}, with commas between.")
    if set(names) & {*others, *(() if cartesian else ("readout",))}:
        raise InputError("--axes takes shot and sample with a --trajectory, and row and column without one.")
    if any(names.count(name) > 1 for name in NAMES if name != "slice"):
        raise InputError("--axes repeats a name. Only slice may come more than once.")
    if not set(plane if cartesian else plane[1:]) <= set(names):
        raise InputError(f"--axes must include {plane[0]} and {plane[1]}.")
    if len(names) == sum(size > 1 for size in array.shape):
        remaining = iter(names)
        names = [next(remaining) if size > 1 else "" for size in array.shape]
    if len(names) != len(array.shape):
        raise InputError(f"--axes gives {len(names)} names for an array of {array}. Give one for each axis.")
    named = NamedArray(array, tuple(names))
    if "complex" in names and (array.dtype.kind == "c" or named.size("complex") != 2):
        raise InputError(
            f"the axis 'complex' must have length 2 in a real array, not in {array}. Correct --axes."
        )
    if "complex" not in names and array.dtype.kind != "c":
        raise _real_valued(array)
    return named


def infer_cartesian(array: LazyArray, *, stack: str = "coil") -> NamedArray:
    """The plane is the pair of neighbouring long axes; one further axis in front of it is `stack`."""
    sizes, ending = _long_axes(array)
    if len(sizes) < 2:
        raise InputError(f"an array of {array} has no plane. Data off the grid need --trajectory.")
    sides = [min(pair) for pair in itertools.pairwise(sizes)]
    start = int(np.argmax(sides))
    others = sizes[:start] + sizes[start + 2 :]
    if len(others) > 2 or sides.count(sides[start]) > 1 or sides[start] < MIN_MATRIX:
        raise _ambiguous(array)

    def named(*other_names: str) -> NamedArray:
        names = [*other_names[:start], "row", "column", *other_names[start:], *ending]
        return name_axes(array, ",".join(names), cartesian=True)

    if not others:
        return named()
    guess = named(stack if start else "coil") if len(others) == 1 else named("slice", "coil")
    if guess.size("slice") > MAX_SLICES or 8 * math.prod(sizes) // guess.size("slice") > MAX_SLICE_BYTES:
        return guess  # too large to look at; the limits refuse it
    _refuse_a_third_encoded_axis(guess)
    if len(others) == 2:
        swapped = named("coil", "slice")
        likeness = _coil_likeness(guess), _coil_likeness(swapped)
        # A likeness of 1 is a copy, which coils never are.
        is_clear = min(likeness) < _UNRELATED and _RELATED < max(likeness) < 0.9999
        swap_is_clear = is_clear and likeness[1] > likeness[0]
        # Slices come first unless the content objects. After the plane, both orders are common.
        if swap_is_clear if start else not is_clear:
            raise _ambiguous(array)
        guess = swapped if swap_is_clear else guess
    if guess.size("coil") > _COILS_PER_SIDE * sides[start]:
        raise _ambiguous(array)
    return guess


def infer_on_trajectory(array: LazyArray, shots: int, samples: int) -> NamedArray:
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
    if start > 2 or after > 1 or (start and after):
        raise _ambiguous(array, example="slice,coil,shot,sample")
    names = ["slice", "coil"][2 - start :] + names + ["coil"] * after
    return name_axes(array, ",".join(names + ending), cartesian=False)


def _long_axes(array: LazyArray) -> tuple[list[int], list[str]]:
    """The sizes above 1, without a last axis of real and imaginary part, and the name of that axis."""
    sizes = [size for size in array.shape if size > 1]
    if array.dtype.kind == "c":
        return sizes, []
    if sizes[-1:] != [2]:
        raise _real_valued(array)
    return sizes[:-1], ["complex"]


def _refuse_a_third_encoded_axis(named: NamedArray) -> None:
    """Signal gathers in the middle of a Fourier-encoded axis, but not in the middle coil or slice."""
    rows, columns = (middle(named.size(name), min(4, named.size(name))) for name in ("row", "column"))
    order = ("coil", "row", "column")
    centres = [named.take(order, slice=n, row=rows, column=columns) for n in range(named.size("slice"))]
    power = _unit_peak(np.abs(centres)) ** 2
    for profile in (power.sum((1, 2, 3)), power.sum((0, 2, 3))):
        central = len(profile) >= 8 and abs(profile.argmax() - len(profile) // 2) <= 1
        if central and profile.max() > _ENCODED_PEAK * np.median(profile[profile > 0]):
            raise InputError(
                f"the array of {named.array} looks like 3D k-space. Name its axes, with the fully "
                "sampled one as readout, as in --axes coil,readout,row,column."
            )


def _coil_likeness(named: NamedArray) -> float:
    """0 to 1: how far neighbouring "coils" show the same fine detail, up to a smooth factor."""
    first = max(named.size("coil") // 2 - 2, 0)
    kspace = named.take(
        ("coil", "row", "column"), slice=named.size("slice") // 2, coil=slice(first, first + 4)
    )
    _, rows, columns = kspace.shape
    radius = np.hypot(*np.ix_(*(np.fft.fftshift(np.fft.fftfreq(size)) for size in (rows, columns))))
    detail = to_image(_unit_peak(kspace) * radius)
    blocks = detail[:, : rows // _BLOCK * _BLOCK, : columns // _BLOCK * _BLOCK]
    blocks = blocks.reshape(len(detail), rows // _BLOCK, _BLOCK, columns // _BLOCK, _BLOCK)
    norms = np.sqrt((np.abs(blocks) ** 2).sum((2, 4)))
    most = (norms[1:] * norms[:-1]).sum()
    return float(np.abs((blocks[1:] * blocks[:-1].conj()).sum((2, 4))).sum() / most) if most else 1.0


def _unit_peak(values: np.ndarray) -> np.ndarray:
    finite = np.where(np.isfinite(values), values, 0)  # the scan's own check reports the others
    return finite / (np.abs(finite).max() or 1)


def _ambiguous(array: LazyArray, example: str = "slice,coil,row,column") -> InputError:
    return InputError(
        f"the axes of its array ({array}) are ambiguous. Name them in order, as in --axes {example}."
    )


def _real_valued(array: LazyArray) -> InputError:
    return InputError(
        f"its array ({array}) is real-valued, but k-space is complex. Give the raw data; if one axis holds "
        "the real and imaginary parts, call it 'complex' in --axes."
    )
