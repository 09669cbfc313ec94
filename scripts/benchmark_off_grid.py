"""jointdiff beside BART off the grid.

    python scripts/benchmark_off_grid.py SCANS               golden-angle spokes simulated from full scans
    python scripts/benchmark_off_grid.py SCAN.npz --every 3  every third shot, against gridding of them all

`pics` gets ESPIRiT maps from the gridded data, and the best of three weights by the reference. BART's images
are scaled to fit the reference; ours are not.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
from bart_runner import L1_WAVELET, require_tools, run_bart
from benchmark_bart import central_slices
from PIL import Image

from jointdiff_jax import InputError, NonUniformFourier, reconstruct
from jointdiff_jax.evaluation.metrics import psnr
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.physics.model import rss
from jointdiff_jax.physics.trajectories import golden_angle_radial

PICS_WEIGHTS = (0.0003, 0.001, 0.004)


def bart_pipelines(shape: tuple[int, ...]) -> dict[str, list[list[str]]]:
    size = f"{shape[0]}:{shape[1]}:1"
    calibrate = [f"nufft -i -d {size} traj kspace grid", "fft -u 3 grid centre", "ecalib -m1 -c0 centre maps"]
    crop = f"resize -c 0 {shape[0]} 1 {shape[1]}"
    return {
        "nlinv -t": [["nlinv -i9 -t traj kspace wide coils", f"{crop} wide image", f"{crop} coils maps"]],
        "pics -t": [
            [*calibrate, f"{L1_WAVELET.format(weight=weight)} -e -t traj kspace maps image"]
            for weight in PICS_WEIGHTS
        ],
    }


def compare(
    name: str, samples: np.ndarray, trajectory: np.ndarray, reference: np.ndarray, pictures: Path | None
) -> list[float]:
    """Print and return PSNR and seconds of each method for samples (coil, shot, sample)."""
    shape = reference.shape
    reconstruct(samples, trajectory=trajectory, matrix=shape, steps=1)  # compiles
    started = time.perf_counter()
    images = [reconstruct(samples, trajectory=trajectory, matrix=shape).image]
    row = [psnr(images[0], reference), time.perf_counter() - started]

    in_fields_of_view = np.pad(trajectory * shape, ((0, 0), (0, 0), (0, 1))).T
    for choices in bart_pipelines(shape).values():
        tried = []
        for commands in choices:
            coil_images, cost = run_bart(
                commands, kspace=samples.T[None] / reference.max(), traj=in_fields_of_view
            )
            image = np.linalg.norm(coil_images, axis=0).astype(float)
            image *= np.vdot(image, reference) / np.vdot(image, image)
            tried.append((psnr(image, reference), cost.seconds, image))
        *figures, image = max(tried, key=lambda item: item[0])
        row += figures
        images.append(image)
    if pictures is not None:
        pictures.mkdir(parents=True, exist_ok=True)
        strip = np.clip(np.hstack([*images, reference]) / np.percentile(reference, 99.8), 0, 1)
        Image.fromarray(np.uint8(255 * strip)).save(pictures / f"{name}.png")
    print_row(name, row)
    return row


def print_row(name: str, row: list[float]) -> None:
    print(f"| {name} | {' | '.join(f'{value:.2f}' for value in row)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "source", type=Path, help="a folder of fully sampled scans, or one .npz with traj and n"
    )
    parser.add_argument("--spokes", type=int, default=32)
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--pictures", type=Path, help="a folder for strips: ours, nlinv, pics, reference")
    args = parser.parse_args()
    require_tools()
    print(f"| scan | jointdiff dB | s | nlinv -t dB | s | pics -t dB | s |\n{'|---' * 7}|")
    if args.source.is_file():
        with np.load(args.source) as scan:
            samples, trajectory, side = scan["kspace"], scan["traj"], int(scan["n"])
        gridded = reconstruct(samples, trajectory=trajectory, matrix=side, method="zero-filled").image
        compare(
            args.source.stem, samples[:, :: args.every], trajectory[:: args.every], gridded, args.pictures
        )
        return
    rows = []
    for name, kspace in central_slices(args.source):
        coil_images, shape = centred_ifft(kspace), kspace.shape[1:]
        trajectory = golden_angle_radial(args.spokes, shape)
        samples = np.asarray(NonUniformFourier.along(trajectory, shape).forward(coil_images))
        rows.append(compare(name, samples, trajectory, np.asarray(rss(coil_images)), args.pictures))
    print_row("mean", list(np.mean(rows, axis=0)))


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
