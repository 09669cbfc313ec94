"""jointdiff beside BART on a folder of fully sampled scans: quality, seconds and peak memory.

    python -m scripts.speed.bart SCANS [--patterns cartesian4,gaussian4] [--steps 8]
    python -m scripts.speed.bart --simulate 8x256x256 --patterns cartesian4

BART's results are scaled to the data and get the measured samples and the noise floor, as ours do.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np

from jointdiff_jax import InputError, reconstruct
from jointdiff_jax.metrics import psnr, ssim
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.physics.model import rss
from jointdiff_jax.sampling.patterns import make_mask
from scripts.bart_runner import PIPELINES, Cost, require_tools, run_process, with_bart
from scripts.scans import central_slices, simulated

COLUMNS = ("PSNR", "SSIM", "warm s", "s in a volume", "first process s", "second process s", "peak MB")


def with_jointdiff(
    measured: np.ndarray, steps: int | None, slices: int
) -> tuple[np.ndarray, tuple[float, ...]]:
    """With `slices`, it is also timed as processes: on this slice, and on volumes of that many and 4."""
    reconstruct(measured, steps=steps)  # compiles
    started = time.perf_counter()
    image = reconstruct(measured, steps=steps).image
    warm = time.perf_counter() - started
    if not slices:
        return image, (warm, *[np.nan] * 4)
    with tempfile.TemporaryDirectory() as folder:
        empty_cache = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(Path(folder, "cache"))}

        def process(count: int) -> Cost:
            np.save(Path(folder, "scan.npy"), np.broadcast_to(measured, (count, *measured.shape)))
            command = [
                Path(sys.executable).with_name("jointdiff"),
                "recon",
                "scan.npy",
                "-o",
                "out.h5",
                "--overwrite",
            ]
            return run_process([*command, "--axes", "slice,coil,row,column"], cwd=folder, env=empty_cache)

        first, second, _, short, long = map(process, (1, 1, 4, 4, slices))
    in_volume = (long.seconds - short.seconds) / (slices - 4)
    return image, (warm, in_volume, first.seconds, second.seconds, long.megabytes)


def print_row(case: str, method: str, values: np.ndarray) -> None:
    cells = [
        "" if np.isnan(value) else f"{value:.{digits}f}"
        for value, digits in zip(values, (2, 3, 2, 2, 1, 1, 0), strict=True)
    ]
    print(f"| {case} | {method} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("scans", nargs="?", type=Path, help="a folder; each scan's central slice is used")
    source.add_argument("--simulate", nargs="+", metavar="COILSxROWSxCOLUMNS")
    parser.add_argument("--patterns", default="cartesian4,swapped4,gaussian4,radial11,cartesian4_acl4")
    parser.add_argument("--steps", type=int, nargs="*", default=[], help="further step counts to try")
    parser.add_argument("--warm-only", action="store_true", help="do not time jointdiff as whole processes")
    parser.add_argument("--volume", type=int, default=20, metavar="SLICES", help="a multiple of 4, from 8")
    parser.add_argument("--nlinv", action=argparse.BooleanOptionalAction, default=True)
    args = parser.parse_args()
    require_tools()

    print(f"| case | method | {' | '.join(COLUMNS)} |\n{'|---' * (len(COLUMNS) + 2)}|")
    rows = defaultdict(list)
    for name, kspace in map(simulated, args.simulate) if args.simulate else central_slices(args.scans):
        kspace = kspace / rss(centred_ifft(kspace / np.abs(kspace).max())).max() / np.abs(kspace).max()
        reference = np.asarray(rss(centred_ifft(kspace)))
        for pattern in args.patterns.split(","):
            measured = np.asarray(kspace * make_mask(pattern, reference.shape))
            results = {"jointdiff": with_jointdiff(measured, None, 0 if args.warm_only else args.volume)}
            results |= {f"jointdiff, {n} steps": with_jointdiff(measured, n, 0) for n in args.steps}
            for method, commands in list(PIPELINES.items())[: 2 + args.nlinv]:
                try:
                    image, cost = with_bart(commands, measured)
                    results[method] = image, (*[cost.seconds] * 4, cost.megabytes)
                except subprocess.CalledProcessError:
                    print(f"{method} failed on {name}, {pattern}; its mean leaves that out", file=sys.stderr)
            for method, (image, costs) in results.items():
                rows[method].append([psnr(image, reference), ssim(image, reference), *costs])
                print_row(f"{name}, {pattern}", method, rows[method][-1])
    for method, values in rows.items():
        print_row(f"mean of {len(values)}", method, np.mean(values, axis=0))


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(f"error: {error}")
