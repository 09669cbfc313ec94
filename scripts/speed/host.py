"""The CPU time that the host spends on a slice, outside of `solve` and of reading and writing files.

    python -m scripts.speed.host [--size 15x640x368] [--slices 8]

On a GPU this work competes with the device, so it bounds the speed. One batch is solved for real. Its
results are then replayed in place of the programs, and `reconstruct` is timed around them.
"""

import argparse
import time
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

from jointdiff_jax import reconstruct
from jointdiff_jax.pipeline import schedule
from jointdiff_jax.sampling.patterns import make_mask
from scripts.scans import simulated


def masks(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    lines = np.arange(shape[1]) - shape[1] // 2
    centre = np.abs(lines + 0.5) < 12
    return {
        "cartesian4": make_mask("cartesian4", shape),
        "every fourth line, which can be refined": (lines % 4 == 0) | centre,
        "every second line, which can be refined": (lines % 2 == 0) | centre,
    }


def milliseconds_per_slice(kspace: np.ndarray) -> float:
    """The least of five runs, summed over all threads."""
    real, solved = schedule.drive, []

    def replay(*arguments: object) -> object:
        solved.extend([] if solved else [real(*arguments)])
        return solved[0]

    times = []
    with mock.patch.object(schedule, "drive", replay), threadpool_limits(1):
        for _ in range(6):
            started = time.process_time()
            reconstruct(kspace)
            times.append(time.process_time() - started)
    return 1000 * min(times[1:]) / len(kspace)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", default="15x640x368")
    parser.add_argument("--slices", type=int, default=8)
    args = parser.parse_args()
    full = np.asarray(simulated(args.size)[1], np.complex64)
    print("| sampling | ms of CPU a slice |\n|---|---|")
    for name, mask in masks(full.shape[1:]).items():
        print(f"| {name} | {milliseconds_per_slice(np.stack([full * mask] * args.slices)):.0f} |", flush=True)


if __name__ == "__main__":
    main()
