"""MATLAB v5 to v7 files. SciPy reads them whole; the format holds at most 2 GB a variable."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jointdiff_jax.io.containers.lazy_array import LazyArray, in_memory
from jointdiff_jax.io.limits import MAX_MATRIX, check_declared_size


def open_arrays(path: Path) -> dict[str, LazyArray]:
    """Numeric variables by name, and fields of structs as `struct/field`."""
    import scipy.io
    import scipy.sparse

    with path.open("rb") as file:
        for _, shape, kind in scipy.io.whosmat(file):
            if kind != "sparse":
                check_declared_size(math.prod(shape), path.stat().st_size)
        variables = scipy.io.loadmat(file)
    for name, value in variables.items():
        if scipy.sparse.issparse(value) and max(value.shape) <= MAX_MATRIX:  # as masks often are
            variables[name] = value.toarray()
    return {
        name: in_memory(array)
        for variable, value in variables.items()
        if not variable.startswith("__")
        for name, array in _numeric(variable, value)
    }


def _numeric(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _numeric(f"{name}/{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield name, value
