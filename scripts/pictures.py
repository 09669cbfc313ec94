"""The manual's pictures, all of simulated scans.

python -m scripts.pictures docs/pictures
"""

import sys
import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jointdiff_jax as jd
from jointdiff_jax.evaluation.simulation import ring_of_coils, sample_head, simulate_scan
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from scripts.bart_runner import require_tools
from scripts.peers.tuned import peer_coil_images
from scripts.scans import simulated

ERROR_GAIN, SIDE = 5, 128
FULL, LINES = simulated(f"8x{SIDE}x{SIDE}")[1], np.arange(SIDE) - SIDE // 2
CENTRE = np.s_[..., SIDE // 2 - 16 : SIDE // 2 + 16, SIDE // 2 - 16 : SIDE // 2 + 16]


def rss(kspace: np.ndarray) -> np.ndarray:
    return np.linalg.norm(centred_ifft(kspace), axis=-3)


def draw(path: Path, images: Mapping[str, np.ndarray], across: int, white: float | None = None) -> None:
    down = -(-len(images) // across)
    figure = Figure(figsize=(8, 8.6 * down / across), layout="constrained", facecolor="black")
    for number, (title, image) in enumerate(images.items(), 1):
        axes = figure.add_subplot(down, across, number)
        axes.imshow(image, cmap="gray", vmin=0, vmax=white or np.percentile(image, 99.9))
        axes.set_title(title, color="white")
        axes.set_axis_off()
    figure.savefig(path, dpi=85)


def comparison(folder: Path) -> None:
    full = simulate_scan(sample_head())
    truth, measured = rss(full), full * jd.make_mask("cartesian4", full.shape[1:])
    peers = (np.linalg.norm(coil_images[0], axis=0) for _, coil_images in peer_coil_images(measured[None]))
    result, turned = jd.reconstruct(measured), centred_ifft(full) * np.exp(3j * np.linspace(-1, 1, 256) ** 3)
    (folder / "result.png").write_bytes(jd.reconstruct(centred_fft(turned) * (measured != 0))._repr_png_())
    images = {
        "zero-filled": result.zero_filled,
        "BART, tuned": max(peers, key=lambda image: jd.psnr(image, truth)),
        "jointdiff": result.image,
    }
    panels = {f"{name}: {jd.psnr(image, truth):.1f} dB": image for name, image in images.items()}
    panels |= {f"{name}: error x {ERROR_GAIN}": ERROR_GAIN * np.abs(x - truth) for name, x in images.items()}
    draw(folder / "comparison.png", panels, 3, truth.max())


def marks(folder: Path) -> None:
    """Each title is the cause that jointdiff gave."""
    kept, images, rng = jd.make_mask("regular3", (SIDE, SIDE)), centred_ifft(FULL), np.random.default_rng(0)
    rows = LINES[:, None]
    beside_air = centred_fft(images * np.exp(35j * np.exp(-((rows + 25) ** 2 + LINES**2) / 300)))
    echoes = centred_fft(images * np.exp(1j * np.arange(3)[:, None, None, None] * (2 + rows / 20)))
    rough = centred_fft(images * np.exp(8j * rss(FULL) + 0.002j * (rows**2 + LINES**2)))
    cases = [
        {"kspace": FULL * (LINES % 3 == 0)},
        {"kspace": FULL[:3] * (LINES % 4 == 0), "calibration": FULL[:3][CENTRE]},
        {"kspace": echoes * (np.arange(3)[:, None, None, None] == LINES % 3), "frames": True},
        {"kspace": beside_air * kept * (rows > -16)},
        {"kspace": FULL * kept * (-1.0) ** (rows + LINES)},
        {"kspace": FULL * kept * np.exp(1j * rng.normal(0, 1.2, SIDE))},
        {"kspace": FULL * kept, "sensitivities": ring_of_coils(8, (SIDE, SIDE))[::-1]},
        {"kspace": rough * jd.make_mask("regular2", (SIDE, SIDE)), "method": "paper", "faithful": True},
    ]
    results = [jd.reconstruct(**case) for case in cases]
    panels = {str(np.ravel(one.poor_fit_cause)[0]): one.image.reshape(-1, SIDE, SIDE)[0] for one in results}
    if "" in panels or len(panels) < len(cases):
        sys.exit(f"The causes are no longer one of each: {[one.poor_fit_cause for one in results]}")
    draw(folder / "warnings.png", panels, 4)


def operators(folder: Path) -> None:
    bands = np.stack([FULL, centred_fft(rss(FULL)[::-1].T * np.roll(ring_of_coils(8, (SIDE, SIDE)), 2, 0))])
    phases = np.pi * np.outer(range(2), LINES)
    mixed = (bands * np.exp(1j * phases)[:, None, None]).sum(0)

    field, times = 1 + 160 * np.exp(-((LINES[:, None] + 15) ** 2 + (LINES - 20) ** 2) / 700), 4e-4 * LINES
    by_line = (centred_fft(centred_ifft(FULL) * np.exp(-2j * np.pi * field * time)) for time in times)
    epi = np.stack([kspace[..., line] for line, kspace in enumerate(by_line)], -1)

    echoes = np.arange(16)
    decay = np.exp(-echoes[:, None, None, None] * (0.13 - 0.1 * rss(FULL)))
    basis = np.linalg.svd(np.exp(-np.outer(echoes, np.linspace(0.02, 0.13, 9))))[0][:, :2]
    masks = (np.random.default_rng(0).random((16, 1, 1, SIDE)) < 0.06) | (np.abs(LINES) < 2)
    frames = centred_fft(centred_ifft(FULL) * decay) * masks
    panels = {
        "two bands, mixed": rss(mixed),
        "an EPI": rss(epi),
        "a late frame, alone": jd.reconstruct(frames[-1]).image,
        "the first band": jd.reconstruct(mixed, band_phases=phases, calibration=bands[CENTRE]).image[0],
        "with its field map": jd.reconstruct(epi, field_map=field, sample_times=times).image,
        "under a basis": jd.reconstruct(frames, basis=basis).image[-1],
    }
    draw(folder / "operators.png", panels, 3)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    require_tools()
    warnings.simplefilter("ignore")
    for pictures in (operators, marks, comparison):
        pictures(Path(sys.argv[1]))
