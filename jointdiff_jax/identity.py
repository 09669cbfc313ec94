"""What a scan, a set of options or a prior is known by: its content, never a name, a size or a time."""

import dataclasses
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jointdiff_jax.aliases import PyTree


def _plain(value: Any) -> object:
    if isinstance(value, Mapping):
        return dict(value)
    if dataclasses.is_dataclass(value):
        return vars(value)
    if (array := np.asarray(value, order="C")).dtype.hasobject:
        raise TypeError(f"A {type(value).__name__} has no content to be known by.")
    return [array.shape, array.dtype.str, hashlib.sha256(array.reshape(-1).view(np.uint8).data).hexdigest()]


def digest(*parts: object) -> str:
    """Of arrays and plain values, and of containers and dataclasses of those."""
    return hashlib.sha256(json.dumps(parts, default=_plain, sort_keys=True).encode()).hexdigest()[:32]


def weights_digest(network: PyTree) -> str | None:
    """Checkpoints hold this of the weights that their run began from, so it must never change."""
    leaves = jax.tree.leaves(network)
    return hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in leaves)).hexdigest() if leaves else None
