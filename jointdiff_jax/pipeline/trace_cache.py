"""Keep lowered programs on disk. JAX's cache spares a second process the compiling, and this the tracing."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path

import flax
import jax
import numpy as np

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.identity import digest

_PACKAGE = Path(__file__).parents[1]
_folder: Path | None = None


def store_programs_in(folder: Path | None) -> None:
    """For the command alone: a user's program may bring code of its own, whose changes we cannot see."""
    global _folder
    _folder = folder


@functools.cache
def _code_version() -> str:
    files = sorted(path for pattern in ("*.py", "*.npz") for path in _PACKAGE.rglob(pattern))
    contents = [np.fromfile(path, np.uint8) for path in files]
    return digest(contents, jax.__version__, flax.__version__, jax.default_backend())


def _fetched(path: Path, make: Callable[[], bytes]) -> bytes:
    """A checksum comes first, so that a damaged file is made again."""
    with contextlib.suppress(OSError):
        checksum, _, content = path.read_bytes().partition(b"\n")
        if checksum == hashlib.sha256(content).hexdigest().encode():
            return content
    content = make()
    with contextlib.suppress(OSError):  # a full or read-only cache only makes runs slower
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).hexdigest().encode() + b"\n" + content)
    return content


def stored(function: Callable[..., PyTree], inputs: PyTree, identity: object) -> Callable[..., PyTree]:
    """`function`, for inputs of these shapes. The text of `identity` must tell it from any other."""
    if _folder is None:
        return function
    text = re.sub("0x[0-9a-f]+", "", repr((identity, inputs)))
    path = _folder / f"{digest(_code_version(), text)}.program"
    content = _fetched(path, lambda: bytes(jax.export.export(jax.jit(function))(*inputs).serialize()))
    program = jax.export.deserialize(bytearray(content))
    if b"lapack_" in program.mlir_module_serialized:  # JAX loads LAPACK only when it lowers a call to it
        jax.jit(jax.numpy.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    return program.call
