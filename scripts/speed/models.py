"""The time of two bands and of a field map, over that of a plain slice.

python -m scripts.speed.models [--size 8x256x256]
"""

import argparse
import timeit
import warnings

import numpy as np

import jointdiff_jax as jd
from jointdiff_jax.physics.factors import segments_for
from jointdiff_jax.physics.masks import central_block
from scripts.scans import simulated

HERTZ, SECONDS = 100, 0.03


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", default="8x256x256")
    full = simulated(parser.parse_args().size)[1]
    warnings.simplefilter("ignore")
    bands, shape = np.stack([full, np.roll(full, 3, 0)]), full.shape[1:]
    lines = np.arange(shape[1]) - shape[1] // 2
    phases, references = np.pi / 2 * np.outer(range(2), lines), bands[..., *central_block(shape, (32, 32))]
    plain = {"kspace": full * (lines % 2 == 0), "calibration": references[0], "mend": False}
    mixed = (bands * np.exp(1j * phases)[:, None, None]).sum(0) * (lines % 2 == 0)
    field = {
        "field_map": np.ones(shape) * np.linspace(1, HERTZ, shape[1]),
        "sample_times": SECONDS * lines / shape[1],
    }
    cases = {
        "a plain slice": plain,
        "two bands": {"kspace": mixed, "calibration": references, "band_phases": phases},
        f"a field map in {segments_for(HERTZ, SECONDS)} segments": plain | field,
    }
    seconds = {
        name: min(timeit.repeat(lambda case=case: jd.reconstruct(**case), number=1, repeat=3))
        for name, case in cases.items()
    }
    print("| Scan | Seconds | Over a plain slice |\n|---|---|---|")
    for name, own in seconds.items():
        print(f"| {name} | {own:.2f} | {own / seconds['a plain slice']:.1f} |")


if __name__ == "__main__":
    main()
