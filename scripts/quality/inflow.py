"""Contrast inflow on golden-angle spokes: `--series` beside BART's `pics` with total variation over time.

    python -m scripts.quality.inflow [SERIES.npz] [--spokes 13] [--picture FILE.png]

SERIES.npz has complex `images` (frame, row, column). Without it, contrast flows into a simulated head. The
images get eight simulated coils. BART gets the best of several recipes by the reference, and is scaled to it.
"""

import argparse
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from PIL import Image

from jointdiff_jax import NonUniformFourier, psnr, reconstruct_file
from jointdiff_jax.evaluation.simulation import sample_head, simulate_scan
from jointdiff_jax.io.containers.bart import read_planes, write_array
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from scripts.bart_runner import fitted_to, require_tools, run_commands
from scripts.quality.off_grid import put_back

# The weights of total variation over time and in space, and ADMM's rho.
RECIPES = (1e-3, 0, 0.05), (3e-3, 0, 0.05), (1e-2, 0, 0.05), (1e-3, 1e-4, 0.01)


def simulated_inflow(frames: int = 20, side: int = 128) -> np.ndarray:
    """A bolus passes through small vessels, and then enhances two lesions and, a little, all tissue."""
    head = np.asarray(jax.image.resize(sample_head(), (side, side), "cubic"))
    (y, x), time = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j], np.linspace(0, 1, frames)[:, None, None]
    gain, rng = 0.2 * time, np.random.default_rng(0)
    for radius in [0.02, 0.025, 0.03, 0.035] * 2 + [0.08, 0.12]:
        row, column = rng.uniform(-0.45, 0.45, 2)
        since = np.maximum(time - rng.uniform(0.1, 0.3), 0) / 0.12
        course = 2 * since * np.exp(1 - since) if radius < 0.05 else 1 - np.exp(-since / 2)
        gain = gain + course * np.clip((radius - np.hypot(y - row, x - column)) * side / 2 + 0.5, 0, 1)
    return head * (1 + gain)


def bart_coil_images(
    samples: np.ndarray, trajectory: np.ndarray, shape: tuple[int, int]
) -> Iterator[tuple[str, np.ndarray]]:
    """Each recipe, and its (frame, coil, row, column), for samples (frame, coil, shot, sample)."""

    def with_frames(array: np.ndarray) -> np.ndarray:
        """With the first axis as BART's axis 10, and the others reversed."""
        return array.T.reshape(*array.shape[:0:-1], *[1] * (11 - array.ndim), len(array))

    points = np.pad(trajectory * shape, ((0, 0),) * 3 + ((0, 1),))
    density = [NonUniformFourier.along(shots, shape).weights for shots in trajectory]
    scaled = samples[..., None] / np.abs(samples).max() * 10
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run = functools.partial(run_commands, folder)

        write_array(folder / "kspace", with_frames(scaled))
        write_array(folder / "traj", with_frames(points))
        write_array(folder / "weights", with_frames(np.sqrt(density).reshape(*points.shape[:3], 1)))
        write_array(folder / "pooled", np.concatenate(scaled, 1).T)
        write_array(folder / "pooled_traj", np.concatenate(points).T)
        run(f"nufft -i -d {shape[0]}:{shape[1]}:1 pooled_traj pooled grid", "fft -u 3 grid centre")
        run("ecalib -m1 -c0 centre maps")
        for over_time, in_space, rho in RECIPES:
            recipe = f"-u {rho} -R T:1024:0:{over_time}" + f" -R T:3:0:{in_space}" * bool(in_space)
            run(f"pics -S -i 100 {recipe} -p weights -t traj kspace maps image")
            yield recipe, read_planes(folder / "image")[:, None] * read_planes(folder / "maps")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("series", type=Path, nargs="?")
    parser.add_argument("--spokes", type=int, default=13)
    parser.add_argument("--picture", type=Path, help="the middle frame: ours, BART's, and the reference")
    args = parser.parse_args()
    require_tools()
    images = np.load(args.series)["images"] if args.series else simulated_inflow()
    images, shape = images / np.percentile(np.abs(images), 99), images.shape[1:]
    coil_images = centred_ifft(np.array([simulate_scan(image, seed=n) for n, image in enumerate(images)]))
    reference = np.linalg.norm(coil_images, axis=1)
    spokes = golden_angle_radial(len(images) * args.spokes, shape)
    trajectory = spokes.reshape(len(images), args.spokes, -1, 2)
    fouriers = [NonUniformFourier.along(shots, shape) for shots in trajectory]
    samples = np.array(list(map(NonUniformFourier.forward, fouriers, coil_images)))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(scan := Path(folder, "scan.npz"), kspace=np.concatenate(samples, 1), traj=spokes)
        result = reconstruct_file(scan, matrix=shape, shots_per_frame=args.spokes, series=True)
    print(f"jointdiff: {psnr(result.image, reference):.2f} dB, {result.poor_fit.sum()} frames marked as poor")
    tried = []
    for recipe, found in bart_coil_images(samples, trajectory, shape):
        for version in (found, np.array(list(map(put_back, found, samples, trajectory)))):
            image = np.linalg.norm(version.astype(complex), axis=1)
            tried.append(image * fitted_to(reference, image).real)
        print(f"pics {recipe}: {max(psnr(image, reference) for image in tried[-2:]):.2f} dB", flush=True)
    if args.picture:
        best = max(tried, key=lambda image: psnr(image, reference))
        strip = np.concatenate([result.image, best, reference], -1)[len(images) // 2]
        Image.fromarray(np.uint8(255 * np.clip(strip, 0, 1))).save(args.picture)


if __name__ == "__main__":
    main()
