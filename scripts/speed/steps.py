"""PSNR against time: jointdiff at a few numbers of steps, beside BART's usual and quick recipes.

    python -m scripts.speed.steps SCANS -o PLOT.png [--pattern cartesian4] [--steps 2 4 8]

Each figure is the mean over the scans. jointdiff's time is that of a call that is already compiled.
"""

import argparse
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jointdiff_jax import psnr, reconstruct
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.sampling.patterns import make_mask
from scripts.bart_runner import PIPELINES, require_tools, with_bart
from scripts.scans import central_slices

PEERS = ("caldir + pics", "ecalib + pics")


def draw(means: dict[int | str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(5.5, 3.4), layout="constrained")
    axes = figure.subplots()
    ours = {steps: point for steps, point in means.items() if steps not in PEERS}
    axes.plot(*np.transpose(list(ours.values())), "o-", label="jointdiff")
    axes.plot(*np.transpose([means[name] for name in PEERS]), "s", label="BART")
    for name, point in means.items():
        label = name if name in PEERS else f"{name} steps"
        axes.annotate(label, tuple(point), xytext=(5, -11), textcoords="offset points")
    axes.margins(0.45, 0.15)
    axes.set(xlim=(0, None), xlabel="seconds for a slice", ylabel="PSNR in dB")
    axes.legend()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="PLOT.png")
    parser.add_argument("--pattern", default="cartesian4")
    parser.add_argument("--steps", type=int, nargs="+", default=[2, 4, 8])
    args = parser.parse_args()
    require_tools()
    warnings.simplefilter("ignore")
    points: dict[int | str, list] = defaultdict(list)
    for _, kspace in central_slices(args.scans):
        kspace = kspace / np.linalg.norm(centred_ifft(kspace.astype(complex)), axis=0).max()
        reference = np.linalg.norm(centred_ifft(kspace), axis=0)
        measured = (kspace * make_mask(args.pattern, reference.shape)).astype(np.complex64)
        for steps in args.steps:
            reconstruct(measured, steps=steps)  # compiles
            started = time.perf_counter()
            image = reconstruct(measured, steps=steps).image
            points[steps].append((time.perf_counter() - started, psnr(image, reference)))
        for name in PEERS:
            image, cost = with_bart(PIPELINES[name], measured)
            points[name].append((cost.seconds, psnr(image, reference)))
    means = {name: np.mean(found, 0) for name, found in points.items()}
    print("| steps or recipe | seconds | PSNR |\n|---|---|---|")
    for name, (seconds, score) in means.items():
        print(f"| {name} | {seconds:.2f} | {score:.2f} |")
    draw(means, args.output)


if __name__ == "__main__":
    main()
