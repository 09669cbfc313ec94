"""What does mending win back? Fully sampled scans are given flaws, and cut to every second line and a centre.

python -m scripts.quality.flaws SCANS [--flaws spikes,nod]
"""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy import ndimage

from jointdiff_jax import psnr, reconstruct
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.ghost import polarities, readout_places, without_ghost
from scripts.scans import central_slices


def spikes(kspace: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Twelve samples, each a tenth of the echo's peak."""
    kspace, places = kspace.copy(), rng.integers(0, kspace.shape[1:], (12, 2)).T
    kspace[:, *places] += 0.1 * np.abs(kspace).max() * np.exp(2j * np.pi * rng.random((len(kspace), 12)))
    return kspace


def nod(kspace: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A turn by 3 degrees and a shift by 2 pixels, during one line in nine outside the very centre."""
    turned = ndimage.rotate(centred_ifft(kspace), 3, (1, 2), reshape=False)
    lines = np.arange(kspace.shape[2]) - kspace.shape[2] // 2
    during = (lines % 9 == rng.integers(9)) & (np.abs(lines) > 2)
    return np.where(during, centred_fft(np.roll(turned, 2, 1)), kspace)


def breathing(kspace: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each line has a phase of 0.3 rad RMS, and a shift of 0.3 pixels."""
    phases, shifts = rng.normal(0, 0.3, (2, kspace.shape[2]))
    return kspace * np.exp(1j * (phases + shifts * readout_places(kspace.shape[1])[:, None]))


def ghost(kspace: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of 0.3 to 0.8 in phase and in delay. This scan keeps all its lines."""
    return without_ghost(kspace, rng.uniform(0.3, 0.8, 2), polarities(np.ones(kspace.shape[2], bool)))


FLAWS = {flaw.__name__: flaw for flaw in (spikes, nod, breathing, ghost)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("--flaws", default=",".join(FLAWS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| case | --no-mending | mended | marked as poor |\n|---|---|---|---|")
    rows = defaultdict(list)
    for name, kspace in central_slices(args.scans):
        truth, lines = (
            np.linalg.norm(centred_ifft(kspace), axis=0),
            np.arange(kspace.shape[2]) - kspace.shape[2] // 2,
        )
        kept = (lines % 2 == 0) | (np.abs(lines + 0.5) < 12)
        for flaw in ("none", *args.flaws.split(",")):
            flawed = FLAWS[flaw](kspace, np.random.default_rng(0)) if flaw in FLAWS else kspace
            left, mended = (
                reconstruct(flawed, kept | (flaw == "ghost"), mend=mend) for mend in (False, True)
            )
            rows[flaw].append((psnr(left.image, truth), psnr(mended.image, truth), mended.poor_fit))
            print("| {}, {} | {:.2f} | {:.2f} | {:d} |".format(name, flaw, *rows[flaw][-1]), flush=True)
    for flaw, found in rows.items():
        left, mended, marked = np.transpose(found)
        print(
            f"| mean, {flaw} | {left.mean():.2f} | {mended.mean():.2f} | {marked.sum():.0f} of {len(found)} |"
        )


if __name__ == "__main__":
    main()
