"""The time of each way into jointdiff, on simulated scans with a quarter of their lines."""

import subprocess
import sys
from typing import Any

import h5py
import jax
import numpy as np
from flax import nnx

import jointdiff_jax as jd
from jointdiff_jax.cli.main import main
from jointdiff_jax.prior.model import build_network
from scripts.device.profile import is_cpu, peak_bytes, profiled
from scripts.device.turns import Turns, seconds, timing_row
from scripts.scans import undersampled

_BATCH, _VOLUME, _ON_A_CPU = 16, 48, 2  # slices
_PAPER_STEPS = 1000


def _scan(size: str, slices: int) -> np.ndarray:
    """On the CPU, since a GPU would compile each small operation."""
    with jax.default_device("cpu"):
        return np.stack([undersampled(size)] * (min(slices, _ON_A_CPU) if is_cpu() else slices))


def solved(turns: Turns, size: str, count: str) -> dict[str, Any]:
    kspace = _scan(size, 1 if count == "one" else _BATCH)
    arguments = jax.device_put((jax.random.key(0), jd.prepare(kspace), jd.load_prior()))
    program = jax.jit(jax.vmap(jd.solve, (None, 0, None)), compiler_options=jd.compiler_options())

    def work() -> None:
        jax.block_until_ready(program(*arguments))

    row = timing_row(len(kspace), *turns.first_and_later(work), peak_bytes())
    with profiled() as kernels:
        work()
    print(program.lower(*arguments).compile().as_text())  # in which to look up the kernels
    return row | {"kernels": kernels.costliest(10) if count == "batch" else []}


def reconstructed(turns: Turns, size: str) -> dict[str, Any]:
    kspace = _scan(size, _VOLUME)
    return timing_row(len(kspace), *turns.first_and_later(lambda: jd.reconstruct(kspace), 2), peak_bytes())


def commanded(turns: Turns, size: str) -> dict[str, Any]:
    """A later call is in the same process, and a second process finds its programs on the disk."""
    source, target = (turns.work / f"{size}-{name}.h5" for name in ("scan", "result"))
    with h5py.File(source, "w") as file:
        slices = len(file.create_dataset("kspace", data=_scan_elsewhere(size)))
    sys.argv[1:] = words = ["recon", str(source), "-o", str(target), "--overwrite", "--quiet"]

    def run(words: list[str] | None) -> None:
        if main(words):
            raise RuntimeError("The command has failed.")

    first = seconds(lambda: run(None))
    turns.be_alone()
    later = seconds(lambda: run(words))
    with profiled() as kernels:
        run(words)
    second = seconds(lambda: subprocess.run([sys.executable, "-m", "jointdiff_jax", *words], check=True))
    remark = f"a second process {second:.1f} s; busy {kernels.busy_seconds / jax.device_count() / later:.0%}"
    return timing_row(slices, first, later, peak_bytes()) | {"remark": remark}


def _scan_elsewhere(size: str) -> np.ndarray:
    """The command must be the first to start JAX in its process."""
    import multiprocessing

    with multiprocessing.get_context("spawn").Pool(1) as pool:
        kspace, on_cpu = pool.apply(_one_slice, (size,))
    return np.stack([kspace] * (_ON_A_CPU if on_cpu else _VOLUME))


def _one_slice(size: str) -> tuple[np.ndarray, bool]:
    return _scan(size, 1)[0], is_cpu()


def papers_sampler(turns: Turns, size: str) -> dict[str, Any]:
    """With its NCSN++ on the central 320 x 320 pixels. The weights are random, so this is a time alone."""
    architecture, rng = {"name": "ncsnpp"}, np.random.default_rng(0)
    network = jax.tree.map(
        lambda leaf: jax.device_put(0.02 * rng.standard_normal(leaf.shape, np.float32)),
        nnx.eval_shape(lambda: build_network(architecture)),
    )
    prior, kspace = jd.Prior.of(network, architecture=architecture, window=320, card={}), _scan(size, 1)

    def run(steps: int) -> None:
        jd.reconstruct(kspace, method="paper", preset="cartesian-pd", faithful=True, prior=prior, steps=steps)

    first, steps = seconds(lambda: run(2)), 2 if is_cpu() else _PAPER_STEPS
    turns.be_alone()
    row = timing_row(1, first, seconds(lambda: run(steps)), peak_bytes())
    with profiled():
        run(min(steps, 10))
    return row | {"remark": f"{steps} steps; 2 in the first call"}
