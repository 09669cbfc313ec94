"""The README's picture: zero filling, a tuned peer and jointdiff on a simulated scan, with their errors.

python -m scripts.quality.draw_comparison docs/pictures/comparison.png
"""

import sys

import numpy as np
from matplotlib.figure import Figure

from jointdiff_jax import psnr, reconstruct
from jointdiff_jax.evaluation.simulation import sample_head, simulate_scan
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.sampling.patterns import make_mask
from scripts.bart_runner import require_tools
from scripts.peers.tuned import peer_coil_images

ERROR_GAIN = 5


def main(path: str) -> None:
    require_tools()
    full = simulate_scan(sample_head())
    truth, measured = (
        np.linalg.norm(centred_ifft(full), axis=0),
        full * make_mask("cartesian4", full.shape[1:]),
    )
    peers = (np.linalg.norm(coil_images[0], axis=0) for _, coil_images in peer_coil_images(measured[None]))
    result = reconstruct(measured)
    images = {
        "zero-filled": result.zero_filled,
        "BART, tuned": max(peers, key=lambda image: psnr(image, truth)),
        "jointdiff": result.image,
    }
    figure = Figure(figsize=(8, 5.6), layout="constrained", facecolor="black")
    for (above, below), (name, image) in zip(figure.subplots(2, 3).T, images.items(), strict=True):
        panels = (
            (above, image, f"{name}: {psnr(image, truth):.1f} dB"),
            (below, ERROR_GAIN * np.abs(image - truth), f"its error x {ERROR_GAIN}"),
        )
        for axes, values, title in panels:
            axes.imshow(values, cmap="gray", vmin=0, vmax=truth.max())
            axes.set_title(title, color="white")
            axes.set_axis_off()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1]) if len(sys.argv) == 2 else sys.exit(__doc__)
