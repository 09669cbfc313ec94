"""What does training on your own data gain over the bundled prior?

    python -m scripts.quality.adaptation IMAGES.npz -o FOLDER --data full|undersampled|magnitude [FLAG ...]

IMAGES.npz holds complex `images` (image, row, column). They are put under eight simulated coils. Two thirds
go to `jointdiff train --init bundled` with the FLAGs, and the rest is scored. The same command resumes.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np

from jointdiff_jax import psnr, reconstruct
from jointdiff_jax.evaluation.simulation import simulate_scan
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.sampling.patterns import make_mask

PATTERNS = ("cartesian4", "gaussian4")


def magnitude_of(kspace: np.ndarray) -> np.ndarray:
    return np.linalg.norm(centred_ifft(kspace), axis=-3)


DATA = {
    "full": lambda kspace, _: kspace,
    "undersampled": lambda kspace, seed: kspace * make_mask(PATTERNS[0], kspace.shape[1:], seed=1 + seed),
    "magnitude": lambda kspace, _: magnitude_of(kspace),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("images", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--data", choices=DATA, required=True, help="what training is given")
    args, flags = parser.parse_known_args()
    images = np.load(args.images)["images"]
    images = images / np.percentile(np.abs(images), 99, axis=(1, 2), keepdims=True)
    scans = np.stack([simulate_scan(image, seed=seed) for seed, image in enumerate(images)])
    held_out, data, run = scans[2::3], args.output / "data", args.output / "run"
    data.mkdir(parents=True, exist_ok=True)
    for number, kspace in enumerate(np.delete(scans, np.s_[2::3], 0)):
        np.save(data / f"{number}.npy", DATA[args.data](kspace, number))
    command = [Path(sys.executable).with_name("jointdiff"), "train", data, "-o", run, "--init=bundled"]
    subprocess.run([*command, *flags], check=True)

    print("| pattern | bundled | trained | gain |\n|---|---|---|---|")
    for pattern in PATTERNS:
        mask = make_mask(pattern, images.shape[1:])
        before, after = (
            np.mean(list(map(psnr, reconstruct(held_out, mask, prior=prior).image, magnitude_of(held_out))))
            for prior in ("bundled", run / "prior.npz")
        )
        print(f"| {pattern} | {before:.2f} | {after:.2f} | {after - before:+.2f} |")


if __name__ == "__main__":
    main()
