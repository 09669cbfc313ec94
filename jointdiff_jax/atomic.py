"""Write a file so that it is either complete or absent, and from one process at a time."""

import glob
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jointdiff_jax.errors import InputError

_PREFIX = ".partial-"
_TOKEN_BYTES = 4


def hidden_sibling(target: Path) -> Path:
    return target.with_name(f"{_PREFIX}{secrets.token_hex(_TOKEN_BYTES)}-{target.name}")


@contextmanager
def scratch_path(target: Path) -> Iterator[Path]:
    """Give a hidden sibling of `target`, which is removed afterwards."""
    temporary = hidden_sibling(target)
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


def _is_taken(lock: int) -> bool:
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # other errors come from cluster file systems that have no locks
            return isinstance(error, BlockingIOError | PermissionError)
    return False


@contextmanager
def sole_writer(target: Path) -> Iterator[None]:
    """Refuse `target`, a file or a folder, while a living process has it. A killed one has let go."""
    path = target / ".lock" if target.is_dir() else target.with_name(f".lock-{target.name}")
    with path.open("a") as lock:
        # The last holder may have removed the file between our opening and locking it.
        if _is_taken(lock.fileno()) or not os.fstat(lock.fileno()).st_nlink:
            raise InputError(f"Another process is writing {target}. Let it finish, or choose another -o.")
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
