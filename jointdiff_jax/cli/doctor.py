"""`jointdiff doctor`: what is installed, and whether it reconstructs correctly on each backend."""

import argparse
import importlib.metadata
import os
import platform
import re
import time
from pathlib import Path

import jax
import numpy as np

from jointdiff_jax import __version__
from jointdiff_jax.compilation import compiler_options
from jointdiff_jax.evaluation.simulation import sample_head, simulate_scan
from jointdiff_jax.metrics import psnr
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.pipeline.api import prepare
from jointdiff_jax.pipeline.driver import solve
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.sampling.patterns import make_mask

EXPECTED_DB, _TOLERANCE_DB = 34.33, 0.15  # on a CPU; a test holds it
_SCALES = np.array([1, 1e-6], np.float32)
_PACKAGES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "numpy", "h5py", "ismrmrd", "pydicom")
_BACKENDS = ("cpu", "cuda", "rocm", "tpu")
_VARIABLES = ("JAX_PLATFORMS", "JAX_NUM_CPU_DEVICES", "JAX_DEFAULT_MATMUL_PRECISION", "CUDA_VISIBLE_DEVICES")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Paste its output into a report of a problem. It names no user, host or scan."


def run(args: argparse.Namespace) -> int:
    installed = {
        package.name.lower().replace("_", "-"): package.version
        for package in importlib.metadata.distributions()
        if package.name
    }
    plugins = sorted(name for name in installed if re.fullmatch(r"jax-.*-plugin|libtpu", name))
    system = f"{platform.system()} {platform.machine()}"
    print(f"jointdiff {__version__}, Python {platform.python_version()}, {system}")
    print(
        "packages: "
        + ", ".join(f"{name} {installed.get(name, 'missing')}" for name in (*_PACKAGES, *plugins))
    )
    print(
        "variables: "
        + (", ".join(f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ) or "none")
    )
    print(f"cache: {_cache()}")
    verdicts = [_check(backend) for backend in _BACKENDS]
    is_cpu_only = (jax.config.values["jax_platforms"] or "").lower() == "cpu"  # by the user's own choice
    if plugins and verdicts[1:] == [None] * 3 and not is_cpu_only:
        print("FAILED: an accelerator's plugin is installed, but JAX finds no such device. Check the driver.")
        return 1
    return int(False in verdicts or True not in verdicts)


def _cache() -> str:
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder:
        return "none, so every run compiles. Set JAX_COMPILATION_CACHE_DIR to a folder that you can write."
    sizes = [path.stat().st_size for path in Path(folder).rglob("*") if path.is_file()]
    place = "JAX_COMPILATION_CACHE_DIR" if "JAX_COMPILATION_CACHE_DIR" in os.environ else "your cache folder"
    existing = next(
        path for path in (Path(folder).absolute(), *Path(folder).absolute().parents) if path.exists()
    )
    access = "writable" if existing.is_dir() and os.access(existing, os.W_OK) else "NOT writable"
    return f"in {place}, {len(sizes)} files, {sum(sizes) / 1e6:.0f} MB, {access}"


def _psnr_and_seconds(device: jax.Device) -> tuple[float, float, float]:
    """For a batch of two slices at different scales: the worse one's PSNR, and the times of two calls."""
    kspace = simulate_scan(sample_head().reshape(128, 2, 128, 2).mean((1, 3))) * _SCALES[:, None, None, None]
    problem = prepare(kspace, make_mask("cartesian4", (128, 128)), mend=False)  # which would double the wait
    arguments = jax.device_put((jax.random.key(0), problem, load_prior()), device)
    compiled = jax.jit(
        jax.vmap(solve, (None, 0, None)), compiler_options=compiler_options(device.platform, level=0)
    )
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        images = np.asarray(compiled(*arguments).image)
        seconds.append(time.perf_counter() - started)
    return (
        np.min(list(map(psnr, images, np.linalg.norm(centred_ifft(kspace), axis=1)))),
        seconds[0],
        seconds[1],
    )


def _check(backend: str) -> bool | None:
    """None if there is no such backend."""
    try:
        devices = jax.devices(backend)
    except RuntimeError:
        return None
    print(f"{backend}: {len(devices)} x {devices[0].device_kind}", flush=True)
    try:
        quality, first, second = _psnr_and_seconds(devices[0])
    except Exception as error:  # whatever it is, it belongs in the report
        print(f"  FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
        return False
    is_right = abs(quality - EXPECTED_DB) <= _TOLERANCE_DB
    print(
        f"  {'ok' if is_right else 'FAILED, so do not trust its images'}: 2 x 8 x 128 x 128 gave "
        f"{quality:.2f} dB (expected {EXPECTED_DB:.2f}) in {second:.2f} s, {first:.1f} s the first time"
    )
    return is_right
