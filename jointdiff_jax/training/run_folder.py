"""The files of a run."""

import csv
import errno
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jointdiff_jax.atomic import atomic_path, remove_leftovers
from jointdiff_jax.errors import InputError
from jointdiff_jax.training.catalogue import RECIPE_FILE


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.recipe = path / RECIPE_FILE
        self.images = path / "images"
        self.checkpoints = path / "checkpoints"
        self.prior = path / "prior.npz"
        self.metrics = path / "metrics.csv"
        self.loss_picture = path / "loss.png"
        self.denoising_picture = path / "denoising.png"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Create or take over the folder, unless that could destroy something."""
        results = (self.prior, self.metrics, self.loss_picture, self.denoising_picture)
        if not self.recipe.exists():
            for path in (*results, self.images, self.checkpoints):
                if path.exists():
                    raise InputError(f"{path} exists and is not from a training run. Choose another -o.")
        elif self.prior.exists() and not any(self.checkpoints.glob("[0-9]*")):
            raise InputError(
                f"{self.path} has a prior but no checkpoints to resume from. "
                f"Choose another -o, with --init {self.prior} to go on from its weights."
            )
        self.path.mkdir(parents=True, exist_ok=True)
        with (self.path / ".lock").open("w") as lock:
            self._take(lock.fileno())
            self.recipe.touch()
            for path in (*results, self.recipe):
                remove_leftovers(path)
            yield

    def _take(self, lock: int) -> None:
        if sys.platform == "win32":
            return
        import fcntl

        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # other errors come from cluster file systems that have no locks
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(
                    f"Another process is training in {self.path}. Stop it, or choose another -o."
                ) from error

    def write_recipe(self, recipe: dict[str, Any]) -> None:
        with atomic_path(self.recipe) as temporary:
            temporary.write_text(json.dumps(recipe, indent=2) + "\n")

    def write_metrics(self, rows: Sequence[dict[str, Any]]) -> None:
        with atomic_path(self.metrics) as temporary, temporary.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[-1]))
            writer.writeheader()
            writer.writerows(rows)
