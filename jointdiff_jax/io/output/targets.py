"""Where results go, and the checks that keep them from destroying anything."""

import collections
import tempfile
from collections.abc import Iterable
from pathlib import Path

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.foreign import ForeignFormatError
from jointdiff_jax.io.formats import Format, detect
from jointdiff_jax.io.opening import files_of
from jointdiff_jax.io.output.exports import result_files

_SCAN_SUFFIXES = (".h5", ".hdf5", ".mrd", ".npy", ".npz", ".mat", ".dat", ".cfl", ".hdr")
FileIdentity = tuple[int, int]


def preview_of(target: Path) -> Path | None:
    """`out.h5.png` for `out.h5`: the whole name is kept, so no two results share a preview."""
    return None if target.suffix.lower() == ".png" else target.with_name(f"{target.name}.png")


def files_written(target: Path) -> list[Path]:
    return [path for path in (*result_files(target), preview_of(target)) if path is not None]


def identities(paths: Iterable[Path]) -> set[FileIdentity]:
    """The existing files behind these names, whatever links lead to them."""
    files = [file for path in paths for file in _files_if_readable(path) if file.exists()]
    return {(status.st_dev, status.st_ino) for status in map(Path.stat, files)}


def check_spares_inputs(target: Path, inputs: set[FileIdentity]) -> None:
    for path in files_written(target):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Choose another -o.")
        if path.exists() and (path.stat().st_dev, path.stat().st_ino) in inputs:
            raise InputError(f"{path} is an input, and inputs are never replaced. Choose another -o.")


def check_is_new(target: Path) -> None:
    for path in result_files(target):
        if path.exists():
            raise InputError(f"{path} exists. Pass --overwrite to replace it, or choose another -o.")


def check_writable(folder: Path, *, create: bool = False) -> None:
    try:
        if create:
            folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()  # permission bits do not show read-only mounts
    except OSError as error:
        raise InputError(
            f"cannot write in {folder} ({error.strerror}). Create that folder, or choose another -o."
        ) from error


def plan_folder(source: Path, output: Path, helpers: set[FileIdentity]) -> dict[Path, Path]:
    """Each scan in `source` with its result in `output`, in a fixed order, leaving out `helpers`."""
    scans = [
        path
        for path in sorted(source.iterdir())
        if not path.name.startswith(".") and _is_scan(path) and not identities([path]) & helpers
    ]
    if not scans:
        raise InputError(
            f"{source} has no scans; its subfolders are not searched. Name the folder that has them."
        )
    stems = collections.Counter(path.stem.casefold() for path in scans)
    plan = {
        path: output / f"{path.stem if stems[path.stem.casefold()] == 1 else path.name}.h5" for path in scans
    }
    name, count = collections.Counter(target.name.casefold() for target in plan.values()).most_common(1)[0]
    if count > 1:
        raise InputError(f"several scans in {source} would be written to {name}. Rename one of them.")
    return plan


def _is_scan(path: Path) -> bool:
    """A scan by content, or by suffix so that a damaged one is reported. A BART pair counts once."""
    if path.is_dir():
        return False
    try:
        if detect(path) is Format.BART:
            header, data = files_of(path)
            return path == (data if data.exists() and data.stem == header.stem else header)
    except ForeignFormatError:
        return True
    except (InputError, OSError):
        return path.suffix.lower() in _SCAN_SUFFIXES
    return path.suffix.lower() not in (".zip", ".xlsx", ".docx", ".pptx")  # archives, like .npz


def _files_if_readable(path: Path) -> tuple[Path, ...]:
    try:
        return files_of(path)
    except OSError:
        return (path,)
