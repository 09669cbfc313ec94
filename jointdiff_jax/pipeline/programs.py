"""Keep lowered programs on disk. JAX's cache spares a second process the compiling, and this the tracing."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import re
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import flax
import jax

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.atomic import atomic_path

_PACKAGE = Path(__file__).parents[1]
_folder: Path | None = None


def store_programs_in(folder: Path | None) -> None:
    """For the command alone: a user's program may bring code of its own, whose changes we cannot see."""
    global _folder
    _folder = folder


@functools.cache
def _code_version() -> str:
    files = sorted(path for pattern in ("*.py", "*.npz") for path in _PACKAGE.rglob(pattern))
    stamps = [(str(path), (status := path.stat()).st_size, status.st_mtime_ns) for path in files]
    return repr((stamps, jax.__version__, flax.__version__, jax.default_backend()))


def _outline(tree: PyTree) -> Any:
    """The structure of nested tuples and records, as JSON."""
    kind = type(tree)
    if dataclasses.is_dataclass(tree):
        tree = tuple(getattr(tree, field.name) for field in dataclasses.fields(tree))
    if not isinstance(tree, tuple):
        return tree is not None
    return [kind.__module__, kind.__name__, [_outline(child) for child in tree]]


def _filled(outline: Any, take: Callable[[], jax.Array]) -> PyTree:
    if isinstance(outline, bool):
        return take() if outline else None
    module, name, children = outline
    values = [_filled(child, take) for child in children]
    return tuple(values) if name == "tuple" else getattr(sys.modules[module], name)(*values)


def _lowered(function: Callable[..., PyTree], structure: Any, inputs: list[jax.ShapeDtypeStruct]) -> bytes:
    outline = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        result = function(*jax.tree.unflatten(structure, leaves))
        outline.append(_outline(result))
        return jax.tree.leaves(result)

    with jax.enable_x64(False):
        program = jax.export.export(jax.jit(flat))(*inputs).serialize()
    return json.dumps(outline[0]).encode() + b"\n" + program


def _fetched(path: Path, make: Callable[[], bytes]) -> bytes:
    """A digest comes first, so that a damaged file is made again."""
    with contextlib.suppress(OSError):
        digest, _, content = path.read_bytes().partition(b"\n")
        if digest == hashlib.sha256(content).hexdigest().encode():
            return content
    with ThreadPoolExecutor(1) as thread:  # which knows nothing of the caller's trace and mesh
        content = thread.submit(make).result()
    with contextlib.suppress(OSError):  # a full or read-only cache only makes runs slower
        path.parent.mkdir(exist_ok=True)
        with atomic_path(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).hexdigest().encode() + b"\n" + content)
    return content


def stored(function: Callable[..., PyTree], identity: object) -> Callable[..., PyTree]:
    """`function`, for use under `jit`. The text of `identity` must tell it from any other."""

    def call(*arguments: PyTree) -> PyTree:
        if _folder is None:
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        inputs = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        facts = (identity, structure, inputs, jax.config.values["jax_default_matmul_precision"])
        key = hashlib.sha256((_code_version() + re.sub("0x[0-9a-f]+", "", repr(facts))).encode()).hexdigest()
        content = _fetched(_folder / f"{key[:40]}.program", lambda: _lowered(function, structure, inputs))
        outline, _, program = content.partition(b"\n")
        results = jax.export.deserialize(bytearray(program)).call(*leaves)
        return _filled(json.loads(outline), iter(results).__next__)

    return call
