"""Swap the coil maps between jointdiff and BART, on fully sampled scans.

python -m scripts.quality.maps SCANS [--patterns cartesian4,gaussian4]
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np

from jointdiff_jax import psnr, reconstruct_file
from jointdiff_jax.evaluation.patterns import PAPER_PATTERNS
from jointdiff_jax.io.containers.bart import read_planes
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.sampling.patterns import make_mask
from scripts.bart_runner import L1_WAVELET, fitted_to, require_tools
from scripts.peers import bart
from scripts.peers.completion import on_grid_with_noise_floor
from scripts.scans import central_slices

WEIGHTS = (0.001, 0.005)
ECALIB = {"usual": "ecalib", "uncropped": "ecalib -c0 -m1 -k3"}  # the second suits a thin centre
ROW = "| {} | {:.2f} | {:.2f} | {:.2f} | {:.2f} |"


def pics(folder: Path, maps: str, measured: np.ndarray, reference: np.ndarray) -> float:
    """The best PSNR among the weights, with the measured samples and the noise floor, as jointdiff has."""
    sets, mask = read_planes(folder / maps).reshape(-1, *measured.shape), measured.any(0)
    scores = []
    for weight in WEIGHTS:
        if not bart.succeeds(f"{L1_WAVELET.format(weight=weight)} kspace {maps} image", folder):
            raise RuntimeError(f"pics failed with the maps of {maps}")
        predicted = centred_fft((sets * read_planes(folder / "image")[:, None]).sum(0))
        model = centred_ifft(predicted * fitted_to(measured, predicted * mask))
        scores.append(psnr(np.linalg.norm(on_grid_with_noise_floor(model, measured), axis=0), reference))
    return max(scores)


def swapped(folder: Path, measured: np.ndarray, reference: np.ndarray) -> tuple[float, ...]:
    """ESPIRiT's maps are those with which pics does best."""
    bart.write_kspace(folder / "kspace", measured)
    found = [name for name, command in ECALIB.items() if bart.succeeds(f"{command} kspace {name}", folder)]
    usable = [name for name in found if np.nansum(np.abs(read_planes(folder / name)))]
    score, best = max((pics(folder, name, measured, reference), name) for name in usable)
    joint = reconstruct_file(folder / "kspace.cfl")
    joint.save(folder / "result.npy", save_sensitivities=folder / "jointdiff.cfl")
    given = reconstruct_file(folder / "kspace.cfl", sensitivities=folder / f"{best}.cfl")
    ours = (psnr(result.image[0], reference) for result in (given, joint))
    return score, pics(folder, "jointdiff", measured, reference), *ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("--patterns", default=",".join(PAPER_PATTERNS))
    args = parser.parse_args()
    require_tools()
    warnings.simplefilter("ignore")
    print("| case | pics, ecalib's maps | pics, our maps | jointdiff, ecalib's maps | jointdiff |")
    print("|---|---|---|---|---|")
    rows = []
    for name, kspace in central_slices(args.scans):
        reference = np.linalg.norm(centred_ifft(kspace), axis=0)
        for pattern in args.patterns.split(","):
            with tempfile.TemporaryDirectory() as folder:
                rows.append(swapped(Path(folder), kspace * make_mask(pattern, reference.shape), reference))
            print(ROW.format(f"{name}, {pattern}", *rows[-1]), flush=True)
    print(ROW.format("mean", *np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
