"""How much ghost is left in real EPI scans, beside the least that any linear phase can leave?

    python -m scripts.quality.ghost SCAN ... [--picture FILE.png]

The lines of each scan must be its rows. The ghost is the mean of the air half a field of view from the
object, over the object's mean, so it includes the noise.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, optimize

from jointdiff_jax import open_scan, reconstruct_file
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.physics.ghost import polarities, without_ghost


def ghost_in(image: np.ndarray, anatomy: np.ndarray) -> float:
    air = np.roll(anatomy, len(anatomy) // 2, 0) & ~ndimage.binary_dilation(anatomy, iterations=2)
    return float(image[air].mean() / image[anatomy].mean())


def searched(kspace: np.ndarray, anatomy: np.ndarray) -> np.ndarray:
    """The image under the phase and delay that leave the least ghost."""

    def image(ghost: np.ndarray) -> np.ndarray:
        lines = without_ghost(kspace.swapaxes(1, 2), ghost, polarities(np.asarray(kspace.any((0, 2)))))
        return np.linalg.norm(centred_ifft(lines), axis=0).T

    return image(optimize.brute(lambda ghost: ghost_in(image(ghost), anatomy), [(-1, 1)] * 2, Ns=9))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path, nargs="+")
    parser.add_argument(
        "--picture", type=Path, help="each scan as it is read, by jointdiff, and by the search"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    figure = Figure(figsize=(12, 3 * len(args.scans)), layout="constrained")
    print("| scan | as it is read | jointdiff | best linear phase |\n|---|---|---|---|")
    for path, row in zip(args.scans, figure.subplots(len(args.scans), 3, squeeze=False), strict=True):
        with open_scan(path) as scan:
            kspace = scan.read()[0]
        result = reconstruct_file(path, slices="0", crop=False)
        anatomy = ndimage.binary_fill_holes(result.image[0] > 0.25 * np.percentile(result.image, 99))
        images = np.linalg.norm(centred_ifft(kspace), axis=0), result.image[0], searched(kspace, anatomy)
        cells = " | ".join(f"{100 * ghost_in(image, anatomy):.1f} %" for image in images)
        print(f"| {path.name}{', marked as poor' * bool(result.poor_fit[0])} | {cells} |", flush=True)
        for axes, image in zip(row, images, strict=True):
            axes.imshow(np.sqrt(image), cmap="gray", vmin=0)
            axes.set_axis_off()
    if args.picture:
        figure.savefig(args.picture)


if __name__ == "__main__":
    main()
