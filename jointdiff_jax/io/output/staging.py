"""The HDF5 file in which a result grows. A run that is stopped leaves it, and the same command goes on."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from jointdiff_jax.atomic import leftovers, scratch_path
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.output.result import opened_to_write, start_result, write_slices

_DONE, _WORK = "done", "work"
_WORTH_KEEPING = 1.0  # seconds since the first slice was written


def unfinished_path(target: Path) -> Path:
    return target.with_name(f"{target.name}.unfinished")


def _work_in(path: Path) -> str | None:
    """None for any file but a sound one of ours that has some slices."""
    with contextlib.suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r") as file:
        return str(file[_DONE].attrs[_WORK]) if file[_DONE][()].any() else None
    return None


class Staging:
    def __init__(self, file: h5py.File, sync: Callable[[], None]) -> None:
        self.file, self._sync = file, sync
        self.done: np.ndarray = file[_DONE][()]  # (slice,)
        self._begun_at = -np.inf if self.done.any() else np.inf

    def add(self, places: Sequence[int], arrays: Mapping[str, np.ndarray], settings: str) -> None:
        write_slices(self.file, places, arrays)
        if "settings" not in self.file.attrs:
            self.file.attrs["settings"] = settings
        self._sync()  # a slice counts as done only once it is on the disk
        self.done[list(places)] = True
        self.file[_DONE][()] = self.done
        self.file.flush()
        self._begun_at = min(self._begun_at, time.monotonic())

    def finish(self) -> None:
        """Make it a plain result."""
        del self.file[_DONE]
        self._begun_at = np.inf
        self._sync()

    @property
    def is_worth_keeping(self) -> bool:
        return time.monotonic() - self._begun_at >= _WORTH_KEEPING


@contextmanager
def staged(target: Path, origin: Origin, work: str, *, is_result: bool) -> Iterator[Staging]:
    """With the slices that a stopped run of the same `work` has left; an empty `work` is never resumed.

    If `is_result`, the file becomes `target` at the end. Otherwise it is removed.
    """
    with scratch_path(target) as path:
        for earlier in (*leftovers(target), unfinished_path(target)):
            if work and not path.exists() and _work_in(earlier) == work:
                earlier.replace(path)
        for leftover in set(leftovers(target)) - {path}:
            leftover.unlink(missing_ok=True)
        staging, is_resumed = None, path.exists()
        try:
            with opened_to_write(path, goes_on=is_resumed) as (file, sync):
                if not is_resumed:
                    start_result(file, origin)
                    file[_DONE] = np.zeros(len(origin.slice_numbers), bool)
                    file[_DONE].attrs[_WORK] = work
                yield (staging := Staging(file, sync))
                staging.finish()
        except (KeyboardInterrupt, SystemExit) as stop:
            if work and staging is not None and staging.is_worth_keeping:
                path.replace(unfinished_path(target))
                stop.add_note(f"The same command goes on from the slices in {unfinished_path(target)}.")
            raise
        if is_result:
            path.replace(target)
        if _work_in(stale := unfinished_path(target)) is not None:  # from other options
            stale.unlink()
