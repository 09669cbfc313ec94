"""BART's pair of files: a text header (.hdr) and column-major complex64 (.cfl)."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.containers.lazy_array import LazyArray, check_length, on_disk
from jointdiff_jax.io.containers.text import decoded

DTYPE = np.dtype("<c8")
COIL_AXIS, MAPS_AXIS, SLICE_AXIS = 3, 4, 13
_MAX_AXES = 32
_MAX_HEADER_BYTES = 2**16


def header_of(path: Path) -> Path | None:
    """The BART header that `path` (either file of the pair, or their bare stem) stands for, if any."""
    if path.suffix.lower() == ".cfl":
        candidates = [path.with_suffix(".hdr"), path.with_suffix(".HDR")]
    else:
        candidates = [path if path.exists() else path.with_name(f"{path.name}.hdr")]
    return next((file for file in candidates if file.is_file() and "dimensions" in _sections(file)), None)


def pair_of(path: Path) -> tuple[Path, Path]:
    """(header, data) for a path that `header_of` accepts."""
    header = header_of(path)
    if header is None:
        raise InputError("it has no BART header. Put the .hdr beside it.")
    if named := _sections(header).get("data"):
        return header, header.parent / named[0]
    if path.suffix.lower() == ".cfl":
        return header, path
    return header, header.with_suffix(".CFL" if header.suffix == ".HDR" else ".cfl")


def open_array(path: Path, resources: ExitStack) -> LazyArray:
    header, data = pair_of(path)
    lines = _sections(header)["dimensions"]
    words = " ".join(lines).split()
    if not 0 < len(words) <= _MAX_AXES or not all(_is_size(word) for word in words):
        found = " ".join(words)[:60]
        raise InputError(
            f"'# Dimensions' must be followed by positive whole numbers, not {found!r}. Correct it."
        )
    if not data.is_file():
        raise InputError(f"its data file {data.name} is missing. Put it beside the header.")
    shape = tuple(int(word) for word in words)
    check_length(shape, DTYPE, data.stat().st_size)
    while len(shape) > COIL_AXIS + 1 and shape[-1] == 1:
        shape = shape[:-1]
    shape += (1,) * (COIL_AXIS + 1 - len(shape))
    file = resources.enter_context(data.open("rb"))
    return on_disk(lambda: file, shape, DTYPE, 0, column_major=True)


def header_text(shape: tuple[int, ...]) -> str:
    return f"# Dimensions\n{' '.join(map(str, shape))}\n"


def write_array(stem: Path, array: np.ndarray) -> None:
    """With the axes as BART numbers them."""
    stem.with_suffix(".hdr").write_text(header_text(array.shape))
    array.astype(DTYPE).T.tofile(stem.with_suffix(".cfl"))


def read_planes(stem: Path) -> np.ndarray:
    """(all further axes, row, column), from BART's (row, column, ...)."""
    with ExitStack() as resources:
        array = open_array(stem, resources).read_all()
    return array.T.reshape(-1, *array.shape[1::-1]).swapaxes(1, 2)


def axis_names(shape: tuple[int, ...], *, cartesian: bool) -> str:
    """BART's fixed axes, as `--axes` would name those longer than 1."""
    if len(shape) > MAPS_AXIS and shape[MAPS_AXIS] > 1:
        raise InputError("it has several maps (BART's axis 4), so it is not k-space. If it is, give --axes.")
    spatial = [axis for axis in range(COIL_AXIS) if shape[axis] > 1]
    if not cartesian:
        if shape[0] > 1:
            raise InputError("data on a trajectory must be 1 x samples x spokes x coils. Or give --axes.")
        names = [{1: "sample", 2: "shot"}[axis] for axis in spatial]
    elif len(spatial) >= 2:
        names = ["readout", "row", "column"][-len(spatial) :]
    else:
        raise InputError("fewer than two of BART's three spatial axes are in use. Give --axes.")
    names += ["coil"] * (shape[COIL_AXIS] > 1)
    later = [axis for axis in range(MAPS_AXIS, len(shape)) if shape[axis] > 1]
    return ",".join(names + ["frame" if axis < SLICE_AXIS else "slice" for axis in later])


def _is_size(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 20 and int(word) > 0


def _sections(header: Path) -> dict[str, list[str]]:
    """Each `# Title`, in lower case, with the lines under it."""
    with header.open("rb") as file:
        content = file.read(_MAX_HEADER_BYTES)
    sections: dict[str, list[str]] = {}
    lines: list[str] = []
    for line in map(str.strip, decoded(content).splitlines()):
        if line.startswith("#"):
            lines = sections.setdefault(line[1:].strip().lower(), [])
        elif line.strip("\x1a"):
            lines.append(line)
    return sections
