"""`jointdiff demo`: reconstruct a simulated scan, with no data and no download."""

import argparse
import time
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.simulation import sample_head, simulate_scan
from jointdiff_jax.io.output import targets
from jointdiff_jax.io.output.preview import picture_record
from jointdiff_jax.metrics import psnr
from jointdiff_jax.pipeline.api import reconstruct
from jointdiff_jax.sampling.patterns import make_mask


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("demo"),
        metavar="DIR",
        help="where demo.png and two scans to practise on go (default: demo)",
    )


def run(args: argparse.Namespace) -> int:
    targets.check_writable(args.output, create=True)
    if (picture := args.output / "demo.png").exists() and picture_record(picture) != "demo":
        raise InputError(f"{picture} exists, and may be your own. Move it, or choose another -o.")
    print(
        "A simulated scan: matplotlib's sample head MRI under 8 made-up coils, a quarter of the lines kept."
    )
    kspace = simulate_scan(sample_head())
    mask = make_mask("cartesian4", (kspace.shape[1], kspace.shape[2]))
    reference = reconstruct(kspace, method="zero-filled").image
    before = reconstruct(kspace, mask, method="zero-filled").image

    started = time.perf_counter()
    with tqdm(total=1.0, bar_format="{l_bar}{bar}| {elapsed}", disable=None, leave=False) as bar:
        after = reconstruct(kspace, mask, progress=lambda done: bar.update(done - bar.n)).image
    print(f"Reconstructed in {time.perf_counter() - started:.1f} s, compilation included.")

    panels = {}
    for name, image in (("zero-filled", before), ("jointdiff", after)):
        title = f"{name}: PSNR {psnr(image, reference):.1f} dB"
        panels[title] = image
        print(title)
    _save_comparison({**panels, "fully sampled (simulated scan)": reference}, float(reference.max()), picture)
    print(f"Saved {picture}")
    _save_scan(kspace * mask, args.output / "scan.h5")
    _save_scan(simulate_scan(sample_head()[:, ::-1], seed=1), args.output / "full.h5")
    return 0


def _save_scan(kspace: np.ndarray, path: Path) -> None:
    """In fastMRI's layout, for the tutorial. A file of that name may be the user's own, so it is kept."""
    if not path.exists():
        with atomic_path(path) as temporary, h5py.File(temporary, "w") as file:
            file["kspace"] = kspace[None]
        print(f"Saved {path}")


def _save_comparison(panels: dict[str, np.ndarray], peak: float, path: Path) -> None:
    figure = Figure(figsize=(3 * len(panels), 3.3), layout="constrained", facecolor="black")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=peak)
        axes.set_title(title, color="white")
        axes.set_axis_off()
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=100, metadata={"jointdiff": "demo"})
