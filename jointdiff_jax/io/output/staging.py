"""The HDF5 file in which a result grows. A run that is stopped leaves it, and the same command goes on."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py
import numpy as np

from jointdiff_jax.atomic import hidden_sibling, leftovers, remove_leftovers, scratch_path
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.output.result import DONE, opened_to_write, start_result, write_slices

_WORK = "work"
_WORTH_KEEPING = 1.0  # seconds since the first slice was written
_UNREADABLE = (OSError, KeyError, RuntimeError, ValueError)


def _work_in(path: Path) -> str | None:
    """None for any file but an unfinished one of ours."""
    with suppress(*_UNREADABLE), h5py.File(path, "r") as file:
        return str(file[DONE].attrs[_WORK])
    return None


def _sound_slices(path: Path, known: set[str]) -> Iterator[tuple[int, dict[str, np.ndarray], str]]:
    """Those that a stopped run has finished and that still have their checksums, without `known` datasets."""
    with suppress(*_UNREADABLE), h5py.File(path, "r") as file:
        datasets = {name: file[name] for name in file.keys() - known}
        for place in np.flatnonzero(file[DONE]).tolist():
            with suppress(*_UNREADABLE):
                yield (
                    place,
                    {name: x[place : place + 1] for name, x in datasets.items()},
                    file.attrs["settings"],
                )


class Staging:
    def __init__(self, file: h5py.File, sync: Callable[[], None], origin: Origin, work: str) -> None:
        self.file, self._sync, self._begun_at = file, sync, np.inf
        self.done = np.zeros(len(origin.slice_numbers), bool)
        start_result(file, origin)
        file.create_dataset(DONE, data=self.done, fletcher32=True).attrs[_WORK] = work

    def _write(self, places: Sequence[int], arrays: Mapping[str, np.ndarray], settings: str) -> None:
        write_slices(self.file, places, arrays)
        if "settings" not in self.file.attrs:
            self.file.attrs["settings"] = settings
        self.done[list(places)] = True

    def _commit(self) -> None:
        self._sync()  # a slice counts as done only once it is on the disk
        self.file[DONE][()] = self.done
        self.file.flush()

    def add(self, places: Sequence[int], arrays: Mapping[str, np.ndarray], settings: str) -> None:
        self._write(places, arrays, settings)
        self._commit()
        self._begun_at = min(self._begun_at, time.monotonic())

    def take_over(self, earlier: Sequence[Path]) -> None:
        """Copy, and only then remove: writing on in a file that a kill has torn could spoil its slices."""
        known = set(self.file)
        for path in earlier:
            for place, arrays, settings in _sound_slices(path, known):
                self._write([place], arrays, settings)
        if self.done.any():
            self._commit()
            self._sync()
            self._begun_at = -np.inf
        for path in earlier:
            path.unlink()

    def finish(self) -> None:
        """Make it a plain result."""
        del self.file[DONE]
        self._sync()

    @property
    def is_worth_keeping(self) -> bool:
        return time.monotonic() - self._begun_at >= _WORTH_KEEPING


@contextmanager
def staged(target: Path, origin: Origin, work: str, *, is_result: bool) -> Iterator[Staging]:
    """With the slices that stopped runs of the same `work` have left; an empty `work` is never resumed.

    If `is_result`, the file becomes `target` at the end. Otherwise it is removed. The caller is the target's
    sole writer.
    """
    unfinished, staging = target.with_name(f"{target.name}.unfinished"), None
    earlier = [path for path in (*leftovers(target), unfinished) if work and _work_in(path) == work]
    with scratch_path(target) as path:
        try:
            with opened_to_write(path) as (file, sync):
                (staging := Staging(file, sync, origin, work)).take_over(earlier)
                yield staging
                staging.finish()
        except BaseException as stop:
            if work and staging is not None and staging.is_worth_keeping:
                kept = path.replace(hidden_sibling(target) if unfinished.exists() else unfinished)
                stop.add_note(f"The same command goes on from the slices in {kept}.")
            raise
        if is_result:
            path.replace(target)
    remove_leftovers(target)  # of other work, which a whole result has now replaced
    if _work_in(unfinished) is not None:
        unfinished.unlink()
