"""jointdiff beside BART off the grid.

    python -m scripts.quality.off_grid SCANS               golden-angle spokes simulated from full scans
    python -m scripts.quality.off_grid SCAN.npz --every 3  every third shot, against gridding of them all

BART gets the best of several recipes by the reference, with and without the measured samples and the noise
floor. Its images are scaled to fit the reference; ours are not.
"""

import argparse
import functools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from jointdiff_jax import InputError, NonUniformFourier, reconstruct
from jointdiff_jax.io.containers.bart import read_planes, write_array
from jointdiff_jax.metrics import psnr
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.model import rss
from jointdiff_jax.physics.noise import outer_noise
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from scripts.bart_runner import L1_WAVELET, fitted_to, require_tools, run_commands
from scripts.peers.completion import with_noise_floor
from scripts.scans import central_slices

NLINV_STEPS, PICS_WEIGHTS = (9, 12, 14), (0.0003, 0.001, 0.004)


def bart_coil_images(
    samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, int]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each recipe's tool, and its (coil, row, column): of `shape`, or wider for anatomy beyond it."""
    wide = tuple(2 * round(0.75 * size) for size in shape)
    density = np.asarray(NonUniformFourier.along(trajectory, shape).weights).reshape(trajectory.shape[:2])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run = functools.partial(run_commands, folder)

        def product() -> np.ndarray:
            return read_planes(folder / "image") * read_planes(folder / "maps")

        def pics(points: str) -> Iterator[tuple[str, np.ndarray]]:
            for weight in PICS_WEIGHTS:
                run(f"{L1_WAVELET.format(weight=weight)} -e -p weights -t {points} kspace maps image")
                yield "pics", product()

        def resize(source: str, size: tuple[int, ...], target: str) -> str:
            return f"resize -c 0 {size[0]} 1 {size[1]} {source} {target}"

        write_array(folder / "kspace", samples.T[None] / np.abs(samples).max() * 10)
        write_array(folder / "weights", np.sqrt(density).T[None])
        for stem, size in (("traj", shape), ("wide_traj", wide)):
            write_array(folder / stem, np.pad(trajectory * size, ((0, 0), (0, 0), (0, 1))).T)
        run(f"nufft -i -d {shape[0]}:{shape[1]}:1 traj kspace grid", "fft -u 3 grid centre")
        run("ecalib -m1 -c0 centre maps")
        yield from pics("traj")
        for steps in NLINV_STEPS:
            run(f"nlinv -N -i{steps} -t traj kspace found coils")
            run(resize("found", shape, "image"), resize("coils", shape, "maps"))
            yield "nlinv", product()
            run(resize("coils", wide, "cut"), "normalize 8 cut maps")
            yield from pics("wide_traj")


def put_back(coil_images: np.ndarray, samples: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    fourier = NonUniformFourier.along(trajectory, coil_images.shape[1:])
    factor = fitted_to(samples, np.asarray(fourier.forward(coil_images)))
    noise_level = outer_noise(samples.reshape(len(samples), -1), np.linalg.norm(trajectory, axis=-1).ravel())
    return with_noise_floor(factor * coil_images, fourier, samples, noise_level)


def compare(
    name: str, samples: np.ndarray, trajectory: np.ndarray, reference: np.ndarray, pictures: Path | None
) -> list[float]:
    """Print and return the PSNR of each method for samples (coil, shot, sample)."""
    shape = reference.shape
    result = reconstruct(samples, trajectory=trajectory, matrix=shape)
    tried = {"jointdiff": [result.image], "nlinv": [], "pics": []}
    for tool, coil_images in bart_coil_images(samples, trajectory, shape):
        for own in (coil_images, put_back(coil_images, samples, trajectory)):
            image = np.linalg.norm(own.astype(complex), axis=0)[central_block(own.shape[1:], shape)]
            tried[tool].append(image * fitted_to(reference, image).real)
    images = [max(own, key=lambda image: psnr(image, reference)) for own in tried.values()]
    if pictures is not None:
        pictures.mkdir(parents=True, exist_ok=True)
        strip = np.clip(np.hstack([*images, reference]) / np.percentile(reference, 99.8), 0, 1)
        Image.fromarray(np.uint8(255 * strip)).save(pictures / f"{name}.png")
    row = [psnr(image, reference) for image in images]
    print_row(name + ", marked as poor" * bool(result.poor_fit), row)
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
    print("| PSNR in dB | jointdiff | nlinv | pics |\n|---|---|---|---|")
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
