"""The loss curve and the validation denoising of a run."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.training.run.progress import Metrics
from jointdiff_jax.training.tasks.validation import SIGMAS, Denoising


def draw_losses(rows: Sequence[Metrics], path: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for column, label in (("loss", "training"), ("validation_loss", "validation (averaged weights)")):
        if points := [(row["step"], row.get(column)) for row in rows if row.get(column) is not None]:
            axes.plot(*zip(*points, strict=True), ".-", markersize=3, label=label)
    axes.set(xlabel="step", ylabel="loss", yscale="log")
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    _save(figure, path)


def draw_denoising(result: Denoising, path: Path) -> None:
    """The patch with the most contrast, noisy above and denoised below; the PSNR is over all patches."""
    shown = int(result.clean.std(axis=(1, 2)).argmax())
    figure = Figure(figsize=(2 * (len(SIGMAS) + 1), 4.6), layout="constrained")
    grid = figure.subplots(2, len(SIGMAS) + 1)

    def show(axes: Axes, image: np.ndarray, title: str) -> None:
        axes.imshow(image, cmap="gray", vmin=0, vmax=result.clean[shown].max())
        axes.set_title(title, fontsize=10)

    show(grid[1, 0], result.clean[shown], "held-out image")
    for index, (sigma, psnr) in enumerate(zip(SIGMAS, result.psnr, strict=True)):
        show(
            grid[0, index + 1],
            result.noisy[index, shown],
            f"sigma {sigma:g}: {-20 * np.log10(sigma) + 0:.1f} dB",
        )
        show(grid[1, index + 1], result.denoised[index, shown], f"denoised: {psnr:.1f} dB")
    for axes in grid.flat:
        axes.set_axis_off()
    _save(figure, path)


def _save(figure: Figure, path: Path) -> None:
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=100)
