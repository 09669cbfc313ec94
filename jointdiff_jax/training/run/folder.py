"""The files of a run."""

import csv
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jointdiff_jax.atomic import atomic_path, remove_leftovers, sole_writer
from jointdiff_jax.errors import InputError
from jointdiff_jax.training.run.progress import Metrics


class RunFolder:
    def __init__(self, path: Path, *, for_varnet: bool = False) -> None:
        self.path = path
        self.recipe = path / "recipe.json"
        self.images = path / "images"
        self.checkpoints = path / "checkpoints"
        self.result = path / ("varnet.safetensors" if for_varnet else "prior.npz")
        self.last_stage = path / "last_stage"
        self.metrics = path / "metrics.csv"
        self.loss_picture = path / "loss.png"
        self.denoising_picture = path / "denoising.png"

    def is_run(self) -> bool:
        try:
            return {"network", "data", "optimizer"} <= set(json.loads(self.recipe.read_text()))
        except (OSError, ValueError, TypeError):
            return False

    @contextmanager
    def claimed(self, recipe: dict[str, Any]) -> Iterator[None]:
        """Create or take over the folder, unless that could destroy something."""
        results = (self.result, self.metrics, self.loss_picture, self.denoising_picture)
        if not self.is_run():
            for path in (*results, self.recipe, self.images, self.checkpoints, self.last_stage):
                if path.exists():
                    raise InputError(f"{path} exists and is not from a training run. Choose another -o.")
        elif self.result.exists() and not any(self.checkpoints.glob("[0-9]*")):
            raise InputError(
                f"{self.path} has a prior but no checkpoints to resume from. "
                f"Choose another -o, with --init {self.result} to go on from its weights."
            )
        if self.path.is_file():
            raise InputError(f"{self.path} is a file, and a run needs a folder. Choose another -o.")
        self.path.mkdir(parents=True, exist_ok=True)
        with sole_writer(self.path):
            if not self.is_run():
                self.write_recipe(recipe)
            for path in (*results, self.recipe):
                remove_leftovers(path)
            yield

    def write_recipe(self, recipe: dict[str, Any]) -> None:
        with atomic_path(self.recipe) as temporary:
            temporary.write_text(json.dumps(recipe, indent=2) + "\n")

    def write_metrics(self, rows: Sequence[Metrics]) -> None:
        with atomic_path(self.metrics) as temporary, temporary.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[-1]))
            writer.writeheader()
            writer.writerows(rows)
