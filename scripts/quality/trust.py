"""Does `error_bar` follow the error and hold it, and do small lesions survive? For full scans.

python -m scripts.quality.trust SCANS [--patterns cartesian4,gaussian4]
python -m scripts.quality.trust SCANS --denoise       # with noise added, as at a low field
python -m scripts.quality.trust SERIES.npz --series    # complex `images` (frame, row, column)
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import ndimage, stats

from jointdiff_jax import reconstruct
from jointdiff_jax.evaluation.simulation import simulate_scan
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.model import rss
from jointdiff_jax.sampling.patterns import make_mask
from scripts.scans import central_slices

DISC_RADIUS, DISC_CONTRAST, DISC_COUNT = 3, 0.25, 8
SNRS = 20, 10, 5, 3
ROW = "| {} | {:.2f} | {:.0%} | {:.0%} |"


def head_of(reference: np.ndarray) -> np.ndarray:
    return ndimage.binary_fill_holes(
        ndimage.gaussian_filter(reference, 2) > 0.15 * np.percentile(reference, 99)
    )


def spread_against_error(kspace: np.ndarray, mask: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """Inside the head: the rank correlation over 5 x 5 averages, and the share that the error bar covers."""
    result, head = reconstruct(kspace, mask), head_of(reference)
    error = np.abs(result.image - reference)
    maps = (ndimage.uniform_filter(x, 5)[head] for x in (result.error_bar, error))
    return float(stats.spearmanr(*maps).statistic), float(np.mean((error <= result.error_bar)[head]))


def discs(reference: np.ndarray) -> np.ndarray:
    """+1 and -1 in separate discs at seeded places deep in the head, 0 elsewhere."""
    depth = ndimage.distance_transform_edt(np.pad(head_of(reference), 1))[1:-1, 1:-1]
    free, signs, rng = depth > 0.3 * depth.max(), np.zeros(reference.shape), np.random.default_rng(0)
    rows, columns = np.indices(reference.shape)
    for index in range(DISC_COUNT):
        if free.any():
            row, column = rng.choice(np.argwhere(free))
            distance = np.hypot(rows - row, columns - column)
            signs[distance <= DISC_RADIUS] = (-1) ** index
            free &= distance > 4 * DISC_RADIUS
    return signs


def contrast_kept(
    kspace: np.ndarray, mask: np.ndarray | None, reference: np.ndarray, noise: np.ndarray | None = None
) -> float:
    """The change that the discs make to the reconstruction, over the change to the reference."""
    signs = discs(reference)
    altered = np.asarray(centred_fft(centred_ifft(kspace) * (1 + DISC_CONTRAST * signs)))
    after, before = (
        reconstruct(scan, mask) if noise is None else reconstruct(scan + noise, mask, denoise=True)
        for scan in (altered, kspace)
    )
    return float(np.sum((after.image - before.image) * signs) / np.sum(DISC_CONTRAST * reference * signs**2))


def contrast_under_noise(kspace: np.ndarray) -> list[float]:
    """For each SNR, which is the head's mean brightness over the deviation of the added complex noise."""
    reference = np.asarray(rss(centred_ifft(kspace)))
    noise = np.random.default_rng(0).standard_normal((*kspace.shape, 2)).view(complex)[..., 0] / 2**0.5
    noise *= reference[head_of(reference)].mean()
    return [contrast_kept(kspace, None, reference, noise / snr) for snr in SNRS]


def contrast_in_one_frame(images: np.ndarray) -> list[float]:
    """The share that `series` keeps of discs that each brighten in one frame, under simulated coils."""
    images = images / np.percentile(np.abs(images), 99)
    labels, count = ndimage.label(discs(np.abs(images).mean(0)) != 0)
    chosen = np.zeros(images.shape, int)
    for label, frame in enumerate(np.linspace(0, len(images) - 1, count).round().astype(int), 1):
        chosen[frame, labels == label] = label
    masks = np.array([make_mask("cartesian4", images.shape[1:], seed=frame) for frame in range(len(images))])
    before, after = (
        reconstruct([simulate_scan(image, seed=n) for n, image in enumerate(own)], masks, series=True).image
        for own in (images, images * (1 + DISC_CONTRAST * (chosen > 0)))
    )
    found, true = (
        ndimage.sum(x, chosen, range(1, count + 1)) for x in (after - before, DISC_CONTRAST * np.abs(images))
    )
    return list(found / true)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scans", type=Path)
    parser.add_argument("--patterns", default="cartesian4,gaussian4")
    parser.add_argument("--series", action="store_true")
    parser.add_argument("--denoise", action="store_true")
    args = parser.parse_args()
    if args.denoise:
        kept = [contrast_under_noise(kspace) for _, kspace in central_slices(args.scans)]
        for snr, shares in zip(SNRS, np.transpose(kept), strict=True):
            print(f"SNR {snr}: {shares.mean():.0%} of the contrast is kept, and at least {shares.min():.0%}")
        return
    if args.series:
        kept = contrast_in_one_frame(np.load(args.scans)["images"])
        print(f"contrast kept: {np.mean(kept):.0%} on average, from {min(kept):.0%} to {max(kept):.0%}")
        return
    print("| case | rank correlation | covered | contrast kept |\n|---|---|---|---|")
    rows = []
    for name, kspace in central_slices(args.scans):
        reference = np.asarray(rss(centred_ifft(kspace)))
        for pattern in args.patterns.split(","):
            case = kspace, make_mask(pattern, reference.shape), reference
            rows.append((*spread_against_error(*case), contrast_kept(*case)))
            print(ROW.format(f"{name}, {pattern}", *rows[-1]), flush=True)
    print(ROW.format("mean", *np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
