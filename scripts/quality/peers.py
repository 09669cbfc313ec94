"""The headline table: jointdiff over the best of BART and GRAPPA, tuned on the reference for each case.

    python -m scripts.quality.peers SCANS -o FOLDER [--masks 2] [--patterns protocols]

SCANS is a folder of fully sampled scans, whose central slices are used. An .npz of complex `images` (frame,
row, column) is put under simulated coils: its central frame, or all of them for the patterns `series`. The
peers' results are kept in FOLDER.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jointdiff_jax import InputError, open_scan, reconstruct
from jointdiff_jax.evaluation.patterns import PAPER_PATTERNS
from jointdiff_jax.evaluation.simulation import simulate_scan
from jointdiff_jax.evaluation.slice_cache import SliceCache
from jointdiff_jax.identity import digest
from jointdiff_jax.io.output.targets import plan_folder
from jointdiff_jax.metrics import psnr
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.sampling.patterns import make_mask
from scripts.peers.bart import has_bart
from scripts.peers.tuned import peer_coil_images

# Every so many lines, the share that partial Fourier leaves out, and by how many samples the echo is late.
PROTOCOLS = {
    "regular2": (2, 0, 0),
    "regular4": (4, 0, 0),
    "partial3": (3, 0.25, 0),
    "late4": (4, 0, 8),
    "separate3": (3, 0, 0),
}
SERIES = ("varying8", "interleaved4")  # random lines, new in each frame; and every fourth, with no centre
GROUPS = {"paper": PAPER_PATTERNS, "protocols": (*PROTOCOLS, "cartesian8"), "series": SERIES}


def full_scans(folder: Path, *, series: bool) -> Iterator[tuple[str, np.ndarray]]:
    """(frame, coil, row, column)"""
    for path in plan_folder(folder, folder, frozenset()):
        if path.suffix == ".npz" and "images" in (arrays := np.load(path)):
            images = arrays["images"] if series else arrays["images"][[len(arrays["images"]) // 2]]
            images = images / np.percentile(np.abs(images), 99)
            scans = [simulate_scan(own, distance=1.5, noise=0.006, seed=n) for n, own in enumerate(images)]
            if len(scans) > series:
                yield path.stem, np.array(scans)
        elif not series:
            with open_scan(path) as scan:
                yield path.stem, scan.read([scan.shape[0] // 2])


def case(kspace: np.ndarray, pattern: str, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The measured k-space, and a separate reference scan if there is one."""
    shape, frames = kspace.shape[2:], np.arange(len(kspace))
    lines = np.arange(columns := shape[1]) - columns // 2
    if pattern == "varying8":
        masks = [make_mask("cartesian8", shape, seed=seed * len(frames) + frame) for frame in frames.tolist()]
        return kspace * np.array(masks)[:, None], None
    if pattern == "interleaved4":
        return kspace * ((lines - seed - frames[:, None, None, None]) % 4 == 0), None
    if pattern not in PROTOCOLS:
        return kspace * make_mask(pattern, shape, seed=seed), None
    step, partial, lateness = PROTOCOLS[pattern]
    kept = (lines - seed) % step == 0
    if pattern == "separate3":
        images = centred_ifft(kspace[0])
        brightness = np.linalg.norm(images, axis=0)
        other = centred_fft(images / np.sqrt(brightness / brightness.max() + 0.03))
        return kspace * kept, other[:, *central_block(shape, (64, 24))].astype(np.complex64)
    kept = (kept | (np.abs(lines + 0.5) < min(12, columns / 16))) & (np.arange(columns) >= partial * columns)
    return np.roll(kspace, lateness, 2) * kept, None


def scores(coil_images: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The PSNR; and in degrees the RMS error, weighted by signal, of the phase change between frames."""
    found, true = ((own[1:] * own[:-1].conj()).sum(1) for own in (coil_images, truth))
    squares = np.sum(np.angle(found * true.conj()) ** 2 * np.abs(true)) / (np.abs(true).sum() or 1)
    return psnr(*(np.linalg.norm(own, axis=1) for own in (coil_images, truth))), np.degrees(squares**0.5)


def gain(kspace: np.ndarray, pattern: str, seed: int, cache: SliceCache, options: dict) -> float:
    (measured, calibration), truth = case(kspace, pattern, seed), centred_ifft(kspace.astype(complex))

    def best(_: list[int]) -> list[dict]:
        tried = [(*scores(own, truth), recipe) for recipe, own in peer_coil_images(measured, calibration)]
        return [dict(zip(("psnr", "phase", "recipe"), max(tried), strict=True))]

    (peer,) = cache.fetch([digest(kspace, measured, calibration, "with the floor")], best)
    result = reconstruct(measured, calibration=calibration, series=pattern in SERIES, **options)
    ours, phase = scores((result.image * np.exp(1j * result.phase))[:, None], truth)
    remarks = f"; phase {phase:.1f} against {peer['phase']:.1f} degrees" * (pattern in SERIES)
    print(
        f"  {pattern}, mask {seed}: {ours:.2f} dB against {peer['psnr']:.2f} by {peer['recipe']}{remarks}",
        *(["(warned of)"] if result.poor_fit.any() else []),
        file=sys.stderr,
    )
    return ours - float(peer["psnr"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--masks", type=int, default=1, help="draws of each pattern for each scan")
    parser.add_argument("--patterns", default="paper", help=f"{', '.join(GROUPS)}, or a list with commas")
    parser.add_argument("--method", default="fast")
    parser.add_argument("--prior")
    args = parser.parse_args()
    if not has_bart():
        raise InputError("This benchmark needs BART. On Debian: apt-get install bart")
    args.output.mkdir(parents=True, exist_ok=True)
    cache, options = SliceCache(args.output), {"method": args.method, "prior": args.prior}
    gains: dict[str, list[float]] = {name: [] for name in GROUPS.get(args.patterns, args.patterns.split(","))}
    if (series := any(name in SERIES for name in gains)) and not set(gains) <= set(SERIES):
        raise InputError(f"{' and '.join(SERIES)} are for series. Give them a run of their own.")
    for number, (name, kspace) in enumerate(full_scans(args.scans, series=series)):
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
