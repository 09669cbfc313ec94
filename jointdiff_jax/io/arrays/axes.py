"""An array whose axes have names, as `--axes` gives them."""

import math
from dataclasses import dataclass

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.containers.lazy_array import LazyArray

STACKED = ("average", "frame", "slice")  # these number the images, the last fastest
NAMES = (*STACKED[::-1], "coil", "row", "column", "readout", "partition", "shot", "sample", "complex")
WITHIN_SLICE = ("set", "coil", "row", "column")  # of coil maps
# How results are saved as arrays, and so how given coil maps are read.
ORDERS = {".npy": ("slice", *WITHIN_SLICE), ".mat": ("row", "column", "coil", "set", "slice")}
_SPELLINGS = {"col": "column", "ri": "complex", "echo": "frame", "echoe": "frame", "time": "frame"}


@dataclass(frozen=True)
class NamedArray:
    """An array with a name for each axis; unused axes of length 1 have the empty name."""

    array: LazyArray
    names: tuple[str, ...]

    def sizes(self, name: str) -> tuple[int, ...]:
        return tuple(size for size, label in zip(self.array.shape, self.names, strict=True) if label == name)

    def size(self, name: str) -> int:
        return math.prod(self.sizes(name))

    def place_of(self, number: int) -> dict[str, int]:
        """The positions of the image with this number, for `take`."""
        places = np.unravel_index(number, [self.size(name) for name in STACKED])
        return dict(zip(STACKED, map(int, places), strict=True))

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
    if any(names.count(name) > 1 for name in NAMES if name not in STACKED):
        raise InputError("--axes repeats a name. Only slice, frame and average may come more than once.")
    if {"readout", "partition"} <= {*names}:
        raise InputError("--axes takes readout or partition for the third axis of 3D k-space, but not both.")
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
        raise real_valued(array)
    return named


def real_valued(array: LazyArray) -> InputError:
    return InputError(
        f"its array ({array}) is real-valued, but k-space is complex. Give the raw data; if one axis holds "
        "the real and imaginary parts, call it 'complex' in --axes."
    )
