"""Decoded images in one memory-mapped file, so that a data set may be far larger than memory."""

import contextlib
import hashlib
import json
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

from jointdiff_jax.atomic import atomic_path, remove_leftovers
from jointdiff_jax.training.data.catalogue import Catalogue, decode, stamp_of

_PIXELS = "pixels.float16"
_INDEX = "index.json"
_VERSION = 2


class ImageCache:
    def __init__(self, folder: Path) -> None:
        self._folder = folder.resolve()
        self.catalogue = Catalogue(**json.loads((folder / _INDEX).read_text())["catalogue"])
        self._starts = np.cumsum([0, *(rows * columns for rows, columns in self.catalogue.shapes)])
        self._pixels = np.memmap(folder / _PIXELS, np.float16, "r", shape=int(self._starts[-1]))

    def __reduce__(self) -> tuple:
        """Another process maps the same file, and needs no copy."""
        return ImageCache, (self._folder,)

    def __getitem__(self, index: int) -> np.ndarray:
        """Image (row, column) in [0, 1]; only the pixels that are used get read."""
        pixels = self._pixels[self._starts[index] : self._starts[index + 1]]
        return np.asarray(pixels).reshape(self.catalogue.shapes[index])


def is_current(folder: Path, files: dict[str, Path], data: ConfigDict) -> bool:
    """Whether `folder` holds a sound cache of exactly these files."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        index = json.loads((folder / _INDEX).read_text())
        if index["version"] == _VERSION and index["fingerprint"] == stamp_of(files, data):
            with (folder / _PIXELS).open("rb") as pixels:
                return (
                    hashlib.file_digest(pixels, "sha256").hexdigest() == ImageCache(folder).catalogue.digest
                )
    return False


def build_cache(folder: Path, files: dict[str, Path], data: ConfigDict, *, quiet: bool) -> None:
    folder.mkdir(exist_ok=True)
    for name in (_PIXELS, _INDEX):
        remove_leftovers(folder / name)
    stamp = stamp_of(files, data)
    with atomic_path(folder / _PIXELS) as temporary, temporary.open("wb") as pixels:
        catalogue = decode(files, data, write=pixels.write, quiet=quiet)
        (folder / _INDEX).unlink(missing_ok=True)  # an old index must never describe new pixels
    with atomic_path(folder / _INDEX) as temporary:
        index = {"version": _VERSION, "fingerprint": stamp, "catalogue": catalogue._asdict()}
        temporary.write_text(json.dumps(index))
