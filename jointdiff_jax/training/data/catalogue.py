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
from jointdiff_jax.training.data.readers import read_images
from jointdiff_jax.training.run.folder import RunFolder

_DECODING_FIELDS = ("slices_per_axis", "central_slices", "subject_pattern")
_MOST_NAMED = 5


class Catalogue(NamedTuple):
    shapes: list[tuple[int, int]]  # (row, column) of each image
    subjects: list[str]  # of each image
    skipped: list[str]  # "file: reason"
    digest: str  # of the pixels: a resumed run must see the same ones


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
        if real in seen or RunFolder(real).is_run():  # a run's pictures are no training images
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        files += [Path(folder, name) for name in sorted(names) if not name.startswith(".")]
    return {file.relative_to(source).as_posix(): file for file in files}


def _warn_unlisted(error: OSError) -> None:
    warnings.warn(f"skipped the folder {error.filename}: {error.strerror}", stacklevel=1)


def fingerprint(files: dict[str, Path], data: ConfigDict) -> str:
    """Changes when decoding again could give something else."""
    statuses = {name: path.stat() for name, path in files.items() if path.exists()}
    stamps = [(name, status.st_size, status.st_mtime_ns) for name, status in statuses.items()]
    return hashlib.sha256(json.dumps([stamps, [data[at] for at in _DECODING_FIELDS]]).encode()).hexdigest()


def decode(
    files: dict[str, Path], data: ConfigDict, *, write: Callable[[bytes], object], quiet: bool
) -> Catalogue:
    """Pass every image's float16 pixels to `write`, holding one file in memory at a time."""
    shapes, subjects, skipped = [], [], []
    digest = hashlib.sha256()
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
            digest.update(pixels)
            shapes.append(image.shape)
        subjects += [subject_of(name, stated_subject, data.subject_pattern)] * len(images)
    if not shapes:
        raise InputError(
            f"No training images were found{_examples(skipped)}. "
            "Name a folder of fastMRI .h5, DICOM, NIfTI, PNG, .npy or .npz files."
        )
    return Catalogue(shapes, subjects, skipped, digest.hexdigest())


def subject_of(name: str, stated: str, pattern: str) -> str:
    match = re.search(pattern, name)
    return (match[0] if match else "") or stated or name


def _examples(skipped: Sequence[str]) -> str:
    return f" ({'; '.join(skipped[:_MOST_NAMED])})" if skipped else ""
