"""The files of a run."""

import csv
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jointdiff_jax.atomic import atomic_path, remove_leftovers, sole_writer
from jointdiff_jax.errors import InputError
from jointdiff_jax.training.data.catalogue import is_run
from jointdiff_jax.training.run.progress import Metrics


class RunFolder:
    def __init__(self, path: Path, result_name: str = "prior.npz") -> None:
        self.path = path
        self.recipe = path / "recipe.json"
        self.images = path / "images"
        self.checkpoints = path / "checkpoints"
        self.result = path / result_name
        self.last_stage = path / "last_stage"
        self.metrics = path / "metrics.csv"
        self.loss_picture = path / "loss.png"
        self.denoising_picture = path / "denoising.png"

    @contextmanager
    def claimed(self, recipe: dict[str, Any]) -> Iterator[None]:
        """Create or take over the folder, unless that could destroy something."""
        results = (self.result, self.metrics, self.loss_picture, self.denoising_picture)
        if not is_run(self.path):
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
            if not is_run(self.path):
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

    def draw_losses(self, rows: Sequence[Metrics]) -> None:
        figure = Figure(figsize=(7, 4), layout="constrained")
        axes = figure.subplots()
        for column, label in (("loss", "training"), ("validation_loss", "validation (averaged weights)")):
            if points := [(row["step"], row.get(column)) for row in rows if row.get(column) is not None]:
                axes.plot(*zip(*points, strict=True), ".-", markersize=3, label=label)
        axes.set(xlabel="step", ylabel="loss", yscale="log")
        axes.grid(alpha=0.3, which="both")
        axes.legend()
        with atomic_path(self.loss_picture) as temporary:
            figure.savefig(temporary, dpi=100)
