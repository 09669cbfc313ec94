"""Finished work on disk, found by a digest of all that went into it, so that nothing stale is resumed."""

import hashlib
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jointdiff_jax import __version__
from jointdiff_jax.atomic import atomic_path, remove_leftovers

_FORMAT_VERSION = 1
Arrays = dict[str, Any]


def digest(*ingredients: object) -> str:
    """Of arrays and plain values."""

    def describe(array: np.ndarray) -> list[object]:
        return [array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).hexdigest()]

    text = json.dumps([_FORMAT_VERSION, __version__, *ingredients], default=describe, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


class SliceCache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.computed = self.resumed = 0

    def fetch(self, key: str, compute: Callable[..., Arrays], *arguments: object) -> Arrays:
        """The arrays under `key`; if they are absent or damaged, `compute(*arguments)` makes them."""
        path = self._folder / f"{key}.npz"
        try:
            with path.open("rb") as file:
                arrays: Arrays = dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            arrays = compute(*arguments)
            remove_leftovers(path)
            with atomic_path(path) as temporary:
                np.savez(temporary, **arrays)
            self.computed += 1
        else:
            self.resumed += 1
        return arrays
