"""Finished work on disk, found by a digest of all that went into it, so that nothing stale is resumed."""

import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jointdiff_jax import __version__
from jointdiff_jax.atomic import atomic_path, remove_leftovers
from jointdiff_jax.identity import digest

Arrays = dict[str, Any]


class SliceCache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.computed = self.resumed = 0

    def fetch(self, keys: Sequence[str], compute: Callable[[list[int]], Sequence[Arrays]]) -> list[Arrays]:
        """The arrays under each key. `compute` gets the places of the absent or damaged ones, all at once."""
        paths = [self._folder / f"{digest(__version__, key)}.npz" for key in keys]
        found = {place: arrays for place, path in enumerate(paths) if (arrays := _read(path)) is not None}
        missing = [place for place in range(len(keys)) if place not in found]
        for place, arrays in zip(missing, compute(missing) if missing else [], strict=True):
            remove_leftovers(paths[place])
            with atomic_path(paths[place]) as temporary:
                np.savez(temporary, **arrays)
            found[place] = arrays
        self.computed, self.resumed = self.computed + len(missing), self.resumed + len(keys) - len(missing)
        return [found[place] for place in range(len(keys))]


def _read(path: Path) -> Arrays | None:
    try:
        with path.open("rb") as file:
            return dict(np.lib.npyio.NpzFile(file, allow_pickle=False))
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
