"""BART's usual pipelines, run as processes, for the benchmarks."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jointdiff_jax.io.containers.bart import read_planes, write_array
from jointdiff_jax.physics.fourier import centred_fft
from scripts.peers.completion import on_grid_with_noise_floor

L1_WAVELET = "pics -S -i 80 -R W:3:0:{weight}"
PIPELINES = {
    "ecalib + pics": ["ecalib -m1 -c0 kspace maps", f"{L1_WAVELET.format(weight=0.002)} kspace maps image"],
    "caldir + pics": ["caldir 24 kspace maps", "pics -S -i 30 -R W:3:0:0.002 kspace maps image"],
    "nlinv": ["nlinv -N -i9 kspace image maps"],
}


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # peak resident memory


def run_process(words: Sequence[str | Path], **options: object) -> Cost:
    """Run a command under GNU time; a child of this large process would inherit its memory mark."""
    with tempfile.NamedTemporaryFile("r") as report:
        started = time.perf_counter()
        timed = ["time", "-f", "%M", "-o", report.name, *map(os.fspath, words)]
        try:
            subprocess.run(timed, check=True, capture_output=True, **options)
        except subprocess.CalledProcessError as error:
            error.add_note(error.stderr.decode(errors="replace"))
            raise
        return Cost(time.perf_counter() - started, int(report.read()) / 1024)


def require_tools(tools: Sequence[str] = ("bart", "time")) -> None:
    if missing := " ".join(tool for tool in tools if not shutil.which(tool)):
        sys.exit(f"This benchmark needs programs that are missing. On Debian: apt-get install {missing}")


def run_commands(folder: Path, *commands: str) -> list[Cost]:
    return [run_process(["bart", *command.split()], cwd=folder) for command in commands]


def run_bart(commands: Sequence[str], **inputs: np.ndarray) -> tuple[np.ndarray, Cost]:
    """Run commands that leave `image` and `maps`; return the coil images (coil, row, column) and the cost."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array in inputs.items():
            write_array(Path(folder, name), array)
        costs = run_commands(Path(folder), *commands)
        coil_images = read_planes(Path(folder, "image")) * read_planes(Path(folder, "maps"))
    return coil_images, Cost(sum(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))


def fitted_to(samples: np.ndarray, predicted: np.ndarray) -> complex:
    """The factor that best takes BART's predicted samples to the measured ones; BART keeps no units."""
    predicted = predicted.astype(np.complex128)
    return complex(np.vdot(predicted, samples) / np.vdot(predicted, predicted))


def with_bart(commands: list[str], measured: np.ndarray) -> tuple[np.ndarray, Cost]:
    coil_images, cost = run_bart(commands, kspace=measured.transpose(1, 2, 0)[:, :, None])
    predicted, known = np.asarray(centred_fft(coil_images)), measured != 0
    completed = on_grid_with_noise_floor(coil_images * fitted_to(measured[known], predicted[known]), measured)
    return np.linalg.norm(completed, axis=0), cost
