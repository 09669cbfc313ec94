"""Write what the installed jointdiff offers, and one small file of each kind that it stores.

    python scripts/freeze_release.py tests/release/COMMIT

Run it once for a release, with that release installed. tests/release holds later versions to these files.
All data are simulated.
"""

import argparse
import dataclasses
import json
import runpy
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np

import jointdiff_jax as jd
from jointdiff_jax.cli.main import main
from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.prior.guide import CONDITIONING, INPUT_MAPS
from jointdiff_jax.prior.model import build_network

SURFACE = Path(__file__).parents[1] / "tests/release/surface.py"
TINY = ["data.patch=8", "batch_size=4", "report.validation_examples=4", "optimizer.warmup_steps=0"]
TINY += ["optimizer.decay_fraction=0"]
RECIPES = {
    "compact": [*TINY, "network.widths=36"],  # wide enough for Muon
    "ncsnpp": [*TINY, "network.name=ncsnpp", "network.widths=4,8", "network.blocks=1", "window=16"],
}
RECIPES["ncsnpp"] += ["data.complex_fraction=0", "optimizer.name=adam", "optimizer.learning_rate=0.02"]
VARNET = ["network.cascades=1", "network.width=2", "network.levels=1", "network.coil_width=2"]
VARNET += ["network.coil_levels=1", "optimizer.warmup_steps=0", "optimizer.decay_fraction=0"]
VARNET += ["optimizer.learning_rate=0.01", "data.patterns=cartesian2_acl30"]


def jointdiff(*words: object) -> None:
    if main([str(word) for word in words]):
        raise SystemExit(1)


def discs(count: int, rng: np.random.Generator) -> np.ndarray:
    y, x = np.meshgrid(np.linspace(-1, 1, 24), np.linspace(-1, 1, 20), indexing="ij")
    spots = [np.hypot(y - a, x - b) < 0.25 for a, b in rng.uniform(-0.4, 0.4, (count, 2))]
    return ((np.hypot(y, x) < 0.75) * (0.6 + 0.1 * y + 0.3 * np.array(spots))).astype(np.float32)


def scan_of_discs(rng: np.random.Generator) -> np.ndarray:
    coils = np.exp(np.array([0.5 + 0.5j, -0.5 + 0.2j])[:, None, None] * np.linspace(-1, 1, 20))
    images = discs(1, rng) * coils + rng.normal(0, 0.003, (2, 24, 20, 2)) @ [1, 1j]
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2))
    return kspace.astype(np.complex64)


def copy_run(run: Path, target: Path) -> None:
    shutil.copytree(run / "checkpoints", target / "checkpoints")
    for marker in target.rglob("commit_success.txt"):
        marker.write_text("")  # Orbax notes this machine's path there, and never reads it
    shutil.copy(run / "recipe.json", target)


def freeze_training(folder: Path, scratch: Path) -> None:
    rng = np.random.default_rng(0)
    (folder / "images").mkdir()
    for subject in "ab":
        np.save(folder / f"images/{subject}.npy", discs(2, rng))
    noisy = (discs(1, rng)[0] + rng.normal(0, 0.1, (24, 20, 2)) @ [1, 1j]).astype(np.complex64)
    expected = {"noisy": noisy}
    for name, recipe in RECIPES.items():
        words = ["train", folder / "images", "-o", scratch / name, *(f"--set={field}" for field in recipe)]
        jointdiff(*words, "--steps", 4)
        shutil.copy(scratch / name / "prior.npz", folder / f"{name}.npz")
        expected[name] = jax.jit(jd.load_prior(folder / f"{name}.npz").__call__)(noisy, 0.1)
        if name == "compact":
            copy_run(scratch / name, folder / "run")
            jointdiff(*words, "--steps", 6)
            expected["resumed"] = jax.jit(jd.load_prior(scratch / name / "prior.npz").__call__)(noisy, 0.1)
    np.savez(folder / "denoised.npz", **expected)


def freeze_guide(folder: Path) -> None:
    """A tiny prior with a guide. All its weights are random, so that each one shows in what it gives."""
    rng, architecture = np.random.default_rng(2), {"name": "compact", "widths": [4, 6]}

    def random(shape: tuple[int, ...]) -> np.ndarray:
        return rng.normal(0, 0.2, shape).astype(np.float32)

    network = jax.tree.map(lambda leaf: random(leaf.shape), build_network(architecture))
    prior = dataclasses.replace(
        jd.Prior.of(network, architecture=architecture, window=None, card={}),
        guide={name: random(shape) for name, shape in network.guide_shapes().items()},
    )
    save_prior(prior, folder / "guided.npz")
    inputs = (
        random((12, 10)) + 1j * random((12, 10)),
        np.float32(0.1),
        random((12, 10, INPUT_MAPS)),
        random((CONDITIONING,)),
    )
    np.savez(folder / "guided_call.npz", *inputs, *jax.jit(prior.guided)(*inputs))


def freeze_varnet(folder: Path, scratch: Path) -> None:
    rng = np.random.default_rng(3)
    (folder / "varnet/scans").mkdir(parents=True)
    for subject in "ab":
        np.save(folder / f"varnet/scans/{subject}.npy", kspace := scan_of_discs(rng))
    words = ["train", folder / "varnet/scans", "-o", scratch / "varnet", "--model", "varnet"]
    words += [f"--set={field}" for field in VARNET]
    mask, weights = np.abs(np.arange(20) - 10) < 4, scratch / "varnet/varnet.safetensors"
    jointdiff(*words, "--steps", 4)
    copy_run(scratch / "varnet", folder / "varnet/run")
    shutil.copy(weights, folder / "varnet")
    stored = jd.load_varnet(weights)(kspace, mask)
    jointdiff(*words, "--steps", 6)
    resumed = jd.load_varnet(weights)(kspace, mask)
    np.savez(folder / "varnet/images.npz", kspace=kspace, mask=mask, stored=stored, resumed=resumed)


def freeze_results(folder: Path, scratch: Path) -> None:
    rng = np.random.default_rng(1)
    (folder / "scans").mkdir()
    for path in (folder / "scans/result.npy", scratch / "hold-out.npy"):
        np.save(path, scan_of_discs(rng))
    pattern = "cartesian2_acl30"
    jointdiff("recon", folder / "scans", "-o", scratch, "--mask", pattern, "--samples", 2, "--steps", 4)
    shutil.copy(scratch / "result.h5", folder)
    study = [scratch / "hold-out.npy", "--patterns", pattern]
    jointdiff("tune", *study, "-o", folder / "settings.json", "--method", "tv", "--grid", "mu=0.5,2")
    jointdiff("evaluate", *study, "-o", scratch / "fit", "--methods", "tv", "--fit-spline")
    shutil.copy(scratch / "fit/spline.json", folder)


def freeze_surface(folder: Path) -> None:
    surface = runpy.run_path(str(SURFACE))
    for name in ("callables_and_attributes", "flags"):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface[name]().items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "set_names.json").write_text(json.dumps(surface["set_names"](), indent=0) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder")
    target = parser.parse_args().folder
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as temporary:
        freeze_surface(target)
        freeze_training(target, Path(temporary))
        freeze_guide(target)
        freeze_varnet(target, Path(temporary))
        freeze_results(target, Path(temporary))
