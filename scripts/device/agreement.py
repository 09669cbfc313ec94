"""Does a device give the images and the verdicts that a CPU gives, on real scans?"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jointdiff_jax import psnr, reconstruct
from jointdiff_jax.evaluation.simulation import ring_of_coils
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.nufft import NonUniformFourier
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from scripts.device.jobs import CASES
from scripts.device.turns import Turns
from scripts.quality.flaws import nod, spikes

_TOLERANCE = 0.05  # dB


def _case(name: str, scans: Mapping[str, np.ndarray]) -> tuple[np.ndarray, dict[str, Any]]:
    """The full k-space (slice, coil, row, column), and the arguments of `reconstruct`."""
    full, rng = scans["clean" if name == "refined" else "head"][None], np.random.default_rng(0)
    if name == "series":
        full = centred_fft(scans["echoes"][:, None] * ring_of_coils(8, scans["echoes"].shape[1:]))
    elif name == "lines":
        full = full.repeat(3, 0)  # so that a GPU takes them as a batch
    shape, lines = full.shape[2:], np.arange(full.shape[3]) - full.shape[3] // 2
    if name == "spokes":
        trajectory = golden_angle_radial(32, shape)
        samples = np.asarray(NonUniformFourier.along(trajectory, shape).forward(centred_ifft(full)))
        samples = samples.reshape(*full.shape[:2], *trajectory.shape[:2])
        return full, {"kspace": samples, "trajectory": trajectory, "matrix": shape}
    if name in ("refined", "mended"):
        kspace = spikes(nod(full[0], rng), rng)[None] if name == "mended" else full
        return full, {"kspace": kspace, "mask": (lines % 2 == 0) | (np.abs(lines + 0.5) < 6)}
    masks = np.stack([make_mask("cartesian4", shape, seed=seed) for seed in range(len(full))])
    method = "paper" if name == "paper" else "fast"
    return full, {"kspace": full, "mask": masks, "series": name == "series", "method": method}


def _solved(name: str, scans: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    full, arguments = _case(name, scans)
    with warnings.catch_warnings(action="ignore"):
        result = reconstruct(**arguments)
    truth = np.linalg.norm(centred_ifft(full), axis=1)
    return {
        "image": result.image / truth.max(),
        "psnr": np.array(list(map(psnr, result.image, truth))),
        "cause": result.poor_fit_cause,
        "mended": np.array([any(numbers) for numbers in result.mended.tolist()]),
    }


def record(data: Path, kit: Path) -> None:
    scans = {
        "head": np.load(data / "kspace/t1_8ch.npz")["kspace"],
        "clean": np.load(data / "kspace/lowres_16ch.npz")["kspace"],
        "echoes": np.load(data / "body/neck_5echo.npz")["images"][:3],
    }
    np.savez_compressed(kit / "scans.npz", **scans)
    with jax.default_device("cpu"):
        for name in CASES:
            solved = _solved(name, scans)
            np.savez_compressed(kit / f"{name}.npz", **solved | {"image": np.float16(solved["image"])})


def check(turns: Turns, name: str) -> dict[str, Any]:
    here, on_cpu = _solved(name, np.load(turns.kit / "scans.npz")), np.load(turns.kit / f"{name}.npz")
    apart = np.abs(here["psnr"] - on_cpu["psnr"]).max()
    is_same = all(np.array_equal(here[field], on_cpu[field]) for field in ("cause", "mended"))
    verdict = (here["cause"][0] or "sound") + ", mended" * bool(here["mended"][0])
    return {
        "dB": f"{here['psnr'][0]:.2f}",
        "dB on the CPU": f"{on_cpu['psnr'][0]:.2f}",
        "most dB apart": f"{apart:.3f}",
        "worst pixel, % of the peak": f"{100 * np.abs(here['image'] - on_cpu['image']).max():.2f}",
        "verdict": verdict + ", but not the CPU's" * (not is_same),
        "failed": not (apart <= _TOLERANCE and is_same),
    }
