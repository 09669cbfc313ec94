"""One small scan for each way through `solve`: name -> (k-space, the options of `reconstruct`)."""

import numpy as np
from flax import nnx

import jointdiff_jax as jd
from jointdiff_jax.evaluation.simulation import simulate_scan
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from tests.reference import coil_images, direct_dft, random_complex, regular_lines, small_head, small_scan

FULL = np.stack([small_scan(), 1e-5 * small_scan(seed=1)])
LINES = FULL * make_mask("cartesian2_acl20", (63, 60))


def many_coils():
    """Whitened, compressed, with a late echo, folded in one slice, and clean enough to be refined."""
    heads = small_head(), np.roll(small_head(), 22, 1)
    kspace = np.stack([simulate_scan(head, coils=12, noise=1e-4) for head in heads])
    kspace[0] = np.roll(kspace[0], 4, 1)
    return kspace * regular_lines(60, 2, 14), {
        "noise": random_complex((12, 99)),
        "steps": 3,
        "virtual_coils": 8,
    }


def spokes():
    trajectory = golden_angle_radial(16, (63, 60))
    return direct_dft(coil_images(FULL), trajectory), {
        "trajectory": trajectory,
        "matrix": (63, 60),
        "steps": 2,
    }


def varnet():
    sizes = {"cascades": 2, "width": 4, "levels": 2, "coil_width": 2, "coil_levels": 1}
    return LINES, {"method": "varnet", "weights": jd.VarNet(**sizes, rngs=nnx.Rngs(0))}


def frames(count=3):
    masks = np.array([make_mask("cartesian3_acl20", (63, 60), seed=seed) for seed in range(count)])
    return FULL[0] * (masks * np.exp(0.3j * np.arange(count))[:, None, None])[:, None]


SCANS = {
    "many coils": many_coils,
    "samples": lambda: (LINES, {"samples": 2, "steps": 3, "seed": 5}),
    "reference": lambda: (FULL * regular_lines(60, 2), {"calibration": FULL[..., 15:47, 20:40], "steps": 2}),
    "spokes": spokes,
    "series": lambda: (frames(), {"series": True, "steps": 2}),
    "paper": lambda: (LINES, {"method": "paper", "steps": 4}),
    "tv frames": lambda: (frames(), {"method": "tv", "frames": True, "steps": 4}),
    "varnet": varnet,
    "zero-filled": lambda: (LINES, {"method": "zero-filled"}),
}


def arguments_of(name):
    """The problem and the last argument of `solve`. Mending doubles the compiling, and is tested apart."""
    kspace, options = SCANS[name]()
    return jd.prepare(kspace, **options, mend=False), options.get("weights") or jd.load_prior()
