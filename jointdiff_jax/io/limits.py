"""Sizes far above real use, checked before anything is allocated for a file."""

import math
from collections.abc import Sequence

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.scan import spell_shape

MIN_MATRIX = 4
MAX_MATRIX = 4096
MAX_COILS = 256
MAX_SLICES = 100_000
MAX_SLICE_BYTES = 2 * 2**30
MAX_EXPANSION = 2000  # declared size over file size; deflate reaches 1032 on pure zeros
_ALWAYS_PLAUSIBLE_BYTES = 2**24


def check_declared_size(declared_bytes: int, file_bytes: int) -> None:
    """For containers that may compress or leave out zeros, where no exact size can be asked."""
    if declared_bytes > max(MAX_EXPANSION * file_bytes, _ALWAYS_PLAUSIBLE_BYTES):
        raise InputError(
            f"it declares {declared_bytes / 1e9:,.2f} GB of data but has only {file_bytes:,} bytes. "
            "It is damaged or was never filled; export it again."
        )


def check_matrix(matrix: Sequence[int]) -> None:
    if not all(MIN_MATRIX <= size <= MAX_MATRIX for size in matrix):
        raise InputError(
            f"a matrix of {spell_shape(matrix)} is outside the limits of {MIN_MATRIX} to {MAX_MATRIX}. "
            "Check the header, --axes and --matrix; data off the grid need --trajectory."
        )


def check_shape(shape: Sequence[int], matrix: Sequence[int] | None = None) -> None:
    """`shape` is (slice, coil, row, column), or (slice, coil, shot, sample) for an image of `matrix`."""
    slices, coils, *plane = shape
    check_matrix(matrix or plane)
    for name, count, most in (("coils", coils, MAX_COILS), ("slices", slices, MAX_SLICES)):
        if not 1 <= count <= most:
            raise InputError(f"{count:,} {name} are outside the limits of 1 to {most:,}. Check --axes.")
    slice_bytes = 8 * coils * max(math.prod(plane), math.prod(matrix or ()))
    if slice_bytes > MAX_SLICE_BYTES:
        raise InputError(
            f"one slice would take {slice_bytes / 2**30:.1f} GiB, above the limit of "
            f"{MAX_SLICE_BYTES // 2**30} GiB. Check the header, --axes and --matrix."
        )
