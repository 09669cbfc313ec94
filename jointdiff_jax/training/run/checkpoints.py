"""Orbax checkpoints: a tree of arrays, and a JSON record of what the run is and has done."""

import contextlib
import json
import logging
from pathlib import Path
from typing import Any

import jax
import orbax.checkpoint as ocp

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.errors import InputError, is_out_of_memory
from jointdiff_jax.identity import digest

FORMAT_VERSION = 1
_KEPT = 2


class Checkpoints:
    """A step's folder gets its name only when it is complete, so a kill during a save loses nothing."""

    def __init__(self, folder: Path) -> None:
        for name in (
            "absl",
            "asyncio",
        ):  # Orbax's threads log each error that it then raises, with a traceback
            logging.getLogger(name).setLevel(logging.CRITICAL)
        self._folder = folder
        options = ocp.CheckpointManagerOptions(
            max_to_keep=_KEPT, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)

    @staticmethod
    def peek(folder: Path) -> dict[str, Any]:
        """The latest record that can be read, without touching the folder; empty if there is none."""
        for path in sorted(
            folder.glob("[0-9]*/record/metadata"), key=lambda path: path.parts[-3].zfill(20), reverse=True
        ):
            with contextlib.suppress(OSError, ValueError, TypeError):
                return dict(json.loads(path.read_bytes()))
        return {}

    @property
    def latest_step(self) -> int | None:
        return self._manager.latest_step()

    def save(self, step: int, arrays: PyTree, record: dict[str, Any]) -> None:
        record = json.loads(json.dumps(record)) | {"arrays": _checksum(arrays)}
        items = ocp.args.Composite(
            arrays=ocp.args.PyTreeSave(arrays),
            record=ocp.args.JsonSave(
                {"format_version": FORMAT_VERSION, **record, "checksum": digest(record)}
            ),
        )
        self._manager.save(step, args=items, force=True)
        for marker in self._folder.rglob("commit_success.txt") if jax.process_index() == 0 else ():
            marker.write_text("")  # Orbax notes the absolute path there, which can name a patient

    def read_record(self) -> dict[str, Any]:
        record = self._restore("record", ocp.args.JsonRestore())
        if (version := record.pop("format_version", None)) != FORMAT_VERSION:
            raise InputError(
                f"{self._folder} has checkpoints of format {version}; this jointdiff reads format "
                f"{FORMAT_VERSION}. Upgrade jointdiff, or start a new run with --init and this run's prior."
            )
        if record.pop("checksum", None) not in (None, digest(record)):
            raise self._damage("the checksum of its record is wrong")
        return record

    def read_arrays(self, like: PyTree) -> PyTree:
        """Placed as `like` is, whatever devices wrote them. A weight that is no longer used stays behind."""
        placing = ocp.checkpoint_utils.construct_restore_args(like)
        arrays = self._restore("arrays", ocp.args.PyTreeRestore(like, placing, partial_restore=True))
        checksum = self.read_record().get("arrays")
        if checksum not in (None, _checksum(arrays)):
            raise self._damage("the checksum of its weights is wrong")
        return arrays

    def _damage(self, sign: str) -> InputError:
        return InputError(
            f"The checkpoint {self._folder / str(self.latest_step)} is damaged ({sign}). "
            "Move it away to resume from the one before."
        )

    def close(self) -> None:
        self._manager.close()

    def _restore(self, name: str, request: ocp.args.CheckpointArgs) -> PyTree:
        try:
            return self._manager.restore(self.latest_step, args=ocp.args.Composite(**{name: request}))[name]
        except Exception as error:  # Orbax and TensorStore report damage with many types, even bare ones
            if is_out_of_memory(error):
                raise
            _read_through(self._folder / str(self.latest_step))
            raise self._damage(type(error).__name__) from error


def _checksum(arrays: PyTree) -> str:
    return digest(jax.tree.leaves(arrays))


def _read_through(path: Path) -> None:
    """Raise the `OSError` of whatever cannot be read: a missing permission or a failing disk is no damage."""
    if path.is_dir():
        for child in path.iterdir():
            _read_through(child)
    else:
        with path.open("rb") as file:
            while file.read(2**24):
                pass
