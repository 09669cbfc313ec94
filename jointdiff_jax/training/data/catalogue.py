"""Find the files of a training set, decode them, and record what each gave."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from ml_collections import ConfigDict
from tqdm import tqdm

from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import digest
from jointdiff_jax.training.data.readers import read_images
from jointdiff_jax.training.data.screening import likeness

_DECODING_FIELDS = ("slices_per_axis", "central_slices", "subject_pattern", "screening")
_MOST_NAMED = 5


class Catalogue(NamedTuple):
    shapes: list[tuple[int, int]]  # (row, column) of each image
    subjects: list[str]  # of each image
    likenesses: list[str]  # of each image
    skipped: list[str]  # "file: reason"
    digest: str  # of the pixels: a resumed run must see the same ones


def is_run(folder: Path) -> bool:
    try:
        return {"network", "data", "optimizer"} <= set(json.loads((folder / "recipe.json").read_text()))
    except (OSError, ValueError, TypeError):
        return False


def find_files(source: Path) -> dict[str, Path]:
    """The visible files at or below `source`, by relative name, in an order that every host agrees on."""
    if source.is_file():
        return {source.name: source}
    if not source.is_dir():
        raise InputError(f"There is no folder {source}. Name the folder that holds the training images.")
    files: list[Path] = []
    seen = set()
    for folder, subfolders, names in os.walk(source, followlinks=True, onerror=_warn_unlisted):
        real = Path(folder).resolve()
        if real in seen or is_run(real):  # a run's pictures are no training images
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        files += [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
    return {file.relative_to(source).as_posix(): file for file in files}


def _warn_unlisted(error: OSError) -> None:
    warnings.warn(f"skipped the folder {error.filename}: {error.strerror}", stacklevel=1)


def stamp_of(files: dict[str, Path], data: ConfigDict) -> str:
    """Changes whenever a file was written: unlike its time stamp, no archive can set its time of change."""
    statuses = {name: path.stat() for name, path in files.items() if path.exists()}
    stamps = [(name, at.st_size, at.st_mtime_ns, at.st_ctime_ns, at.st_ino) for name, at in statuses.items()]
    return digest(stamps, [data[at] for at in _DECODING_FIELDS])


def decode(
    files: dict[str, Path], data: ConfigDict, *, write: Callable[[bytes], object], quiet: bool
) -> Catalogue:
    """Pass every image's float16 pixels to `write`, holding one file in memory at a time."""
    shapes, subjects, likenesses, skipped, content = [], [], [], [], hashlib.sha256()
    for name, path in tqdm(files.items(), desc="reading", unit="file", leave=False, disable=quiet or None):
        try:
            if not path.is_file():
                raise ValueError("a broken link or not a regular file")
            images, stated_subject = read_images(path, data)
        except Exception as error:  # each format's library has its own ways to fail on a damaged file
            skipped.append(f"{name}: {' '.join(str(error).split()) or type(error).__name__}")
            continue
        for image in images:
            pixels = image.tobytes()
            write(pixels)
            content.update(pixels)
            likenesses.append(likeness(image))
            shapes.append(image.shape)
        subjects += [subject_of(name, stated_subject, data)] * len(images)
    if not shapes:
        raise InputError(
            f"No training images were found{_examples(skipped)}. "
            "Name a folder of fastMRI .h5, DICOM, NIfTI, PNG, .npy or .npz files."
        )
    return Catalogue(shapes, subjects, likenesses, skipped, content.hexdigest())


def subject_of(name: str, stated: str, data: ConfigDict) -> str:
    """By the user's pattern, by the file's own word, by a label of BIDS, or else the file itself."""
    match, label = re.search(data.subject_pattern, name), re.search(r"\bsub-[0-9a-zA-Z]+", name)
    return (match[0] if match else "") or stated or (label[0] if label and data.screening else name)


def _examples(skipped: Sequence[str]) -> str:
    return f" ({'; '.join(skipped[:_MOST_NAMED])})" if skipped else ""
