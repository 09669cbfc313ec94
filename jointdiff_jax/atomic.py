"""Write a file so that it is either complete or absent."""

import glob
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PREFIX = ".partial-"
_TOKEN_BYTES = 4


@contextmanager
def scratch_path(target: Path) -> Iterator[Path]:
    """Give a hidden sibling of `target`, which is removed afterwards."""
    temporary = target.with_name(f"{_PREFIX}{secrets.token_hex(_TOKEN_BYTES)}-{target.name}")
    try:
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Give a hidden sibling of `target` to write: it is renamed on success and removed on failure.

    The sibling's name ends like the target's, since many writers choose their format by the suffix.
    """
    with scratch_path(target) as temporary:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
        temporary.replace(target)


def leftovers(target: Path) -> list[Path]:
    """What killed processes left behind while they were writing `target`."""
    return list(target.parent.glob(f"{_PREFIX}{'?' * 2 * _TOKEN_BYTES}-{glob.escape(target.name)}"))


def remove_leftovers(target: Path) -> None:
    for leftover in leftovers(target):
        leftover.unlink(missing_ok=True)
