"""The headline table: jointdiff over the best of BART and GRAPPA, tuned on the reference for each case.

    python scripts/benchmark_peers.py SCANS -o FOLDER [--masks 3] [--patterns protocols]

SCANS is a folder of fully sampled scans, whose central slices are used. An .npz of complex `images` (frame,
row, column) has its central one put under simulated coils. The peers' results are kept in FOLDER.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jointdiff_jax import InputError, open_scan, reconstruct
from jointdiff_jax.evaluation.metrics import psnr
from jointdiff_jax.evaluation.patterns import PAPER_PATTERNS
from jointdiff_jax.evaluation.peers.bart import has_bart
from jointdiff_jax.evaluation.peers.tuned import peer_images
from jointdiff_jax.evaluation.simulation import simulate_scan
from jointdiff_jax.evaluation.slice_cache import SliceCache, digest
from jointdiff_jax.io.arrays.domain import to_image
from jointdiff_jax.io.output.targets import plan_folder
from jointdiff_jax.physics.masks import central_block, make_mask

# Every so many lines, the share that partial Fourier leaves out, and by how many samples the echo is late.
PROTOCOLS = {
    "regular2": (2, 0, 0),
    "regular4": (4, 0, 0),
    "partial3": (3, 0.25, 0),
    "late4": (4, 0, 8),
    "separate3": (3, 0, 0),
}
GROUPS = {"paper": PAPER_PATTERNS, "protocols": (*PROTOCOLS, "cartesian8")}


def central_slices(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    for path in plan_folder(folder, folder, frozenset()):
        if path.suffix == ".npz" and "images" in (arrays := np.load(path)):
            image = arrays["images"][len(arrays["images"]) // 2]
            yield (
                path.stem,
                simulate_scan(image / np.percentile(np.abs(image), 99), distance=1.5, noise=0.006),
            )
            continue
        with open_scan(path) as scan:
            yield path.stem, scan.read_slice(scan.shape[0] // 2)


def case(kspace: np.ndarray, pattern: str, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The measured k-space, and a separate reference scan if there is one."""
    if pattern not in PROTOCOLS:
        return kspace * make_mask(pattern, kspace.shape[1:], seed=seed), None
    (step, partial, lateness), columns = PROTOCOLS[pattern], kspace.shape[2]
    lines = np.arange(columns) - columns // 2
    kept = (lines - seed) % step == 0
    if pattern == "separate3":
        images = to_image(kspace)
        brightness = np.linalg.norm(images, axis=0)
        other = to_image((images / np.sqrt(brightness / brightness.max() + 0.03)).conj()).conj()
        return kspace * kept, other[:, *central_block(kspace.shape[1:], (64, 24))].astype(np.complex64)
    kept = (kept | (np.abs(lines + 0.5) < min(12, columns / 16))) & (np.arange(columns) >= partial * columns)
    return np.roll(kspace, lateness, 1) * kept, None


def gain(kspace: np.ndarray, pattern: str, seed: int, cache: SliceCache, options: dict) -> float:
    (measured, calibration), truth = case(kspace, pattern, seed), np.linalg.norm(to_image(kspace), axis=0)

    def best(_: list[int]) -> list[dict]:
        scores = [(psnr(image, truth), recipe) for recipe, image in peer_images(measured, calibration)]
        return [dict(zip(("psnr", "recipe"), max(scores), strict=True))]

    (peer,) = cache.fetch([digest(kspace, measured, calibration)], best)
    ours = psnr(reconstruct(measured, calibration=calibration, **options).image, truth)
    print(
        f"  {pattern}, mask {seed}: {ours:.2f} dB against {peer['psnr']:.2f} by {peer['recipe']}",
        file=sys.stderr,
    )
    return ours - float(peer["psnr"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--masks", type=int, default=3, help="draws of each pattern for each scan")
    parser.add_argument("--patterns", default="paper", help=f"{', '.join(GROUPS)}, or a list with commas")
    parser.add_argument("--method", default="fast")
    parser.add_argument("--prior")
    args = parser.parse_args()
    if not has_bart():
        raise InputError("This benchmark needs BART. On Debian: apt-get install bart")
    args.output.mkdir(parents=True, exist_ok=True)
    cache, options = SliceCache(args.output), {"method": args.method, "prior": args.prior}
    gains: dict[str, list[float]] = {name: [] for name in GROUPS.get(args.patterns, args.patterns.split(","))}
    for number, (name, kspace) in enumerate(central_slices(args.scans)):
        print(name, file=sys.stderr)
        for pattern, own in gains.items():
            draws = 1 if pattern.startswith(("radial", "spokes")) else args.masks  # those have no seed
            found = [
                gain(kspace, pattern, number * args.masks + draw, cache, options) for draw in range(draws)
            ]
            own += found * (args.masks // draws)
    print("| pattern | dB over the tuned peer | deviation | worst | best |\n|---|---|---|---|---|")
    for pattern, own in (gains | {"all": np.concatenate(list(gains.values()))}).items():
        print(f"| {pattern} | {np.mean(own):+.2f} | {np.std(own):.2f} | {min(own):+.2f} | {max(own):+.2f} |")


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
