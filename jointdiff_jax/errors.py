"""The exception and the warning that users are meant to read."""

import errno
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy; the command prints it without a traceback."""


class DataFitWarning(UserWarning):
    """The image and sensitivities do not explain the measured data."""


def is_out_of_memory(error: Exception) -> bool:
    """XLA has no exception type of its own for a failed allocation."""
    return isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)


def lack_of_space(error: BaseException | None) -> str | None:
    """The system's words for a full disk or quota. Checkpoints' libraries pass on nothing but those."""
    if error is None:
        return None
    causes = map(os.strerror, (errno.ENOSPC, errno.EFBIG, errno.EDQUOT))
    return next((words for words in causes if words in str(error)), lack_of_space(error.__cause__))


@contextmanager
def warnings_about(source: Path) -> Iterator[None]:
    """Print each warning once with the file's name, also when another file gave the same one."""
    show, seen = warnings.showwarning, set()

    def show_once(message: Warning | str, *details: Any, **options: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            show(f"{source}: {message}", *details, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show_once
        yield
