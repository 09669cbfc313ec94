"""Run BART's commands on arrays."""

import shutil
import subprocess
from pathlib import Path

import numpy as np

from jointdiff_jax.io.containers.bart import write_array


def has_bart() -> bool:
    return shutil.which("bart") is not None


def write_kspace(stem: Path, kspace: np.ndarray) -> None:
    """([frame,] coil, row, column). Frames go on BART's axis 10."""
    frames = kspace.reshape(-1, *kspace.shape[-3:]).transpose(2, 3, 1, 0)
    write_array(stem, np.expand_dims(frames, (2, *range(4, 10))))


def succeeds(command: str, folder: Path) -> bool:
    return subprocess.run(["bart", *command.split()], cwd=folder, capture_output=True).returncode == 0
