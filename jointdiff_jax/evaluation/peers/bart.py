"""Run BART's commands on arrays."""

import shutil
import subprocess
from pathlib import Path

import numpy as np


def has_bart() -> bool:
    return shutil.which("bart") is not None


def write_array(stem: Path, array: np.ndarray) -> None:
    """With the axes as BART numbers them."""
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype("<c8").T.tofile(stem.with_suffix(".cfl"))


def write_kspace(stem: Path, kspace: np.ndarray) -> None:
    """([frame,] coil, row, column). Frames go on BART's axis 10."""
    frames = kspace.reshape(-1, *kspace.shape[-3:]).transpose(2, 3, 1, 0)
    write_array(stem, np.expand_dims(frames, (2, *range(4, 10))))


def read_planes(stem: Path) -> np.ndarray:
    """(all further axes, row, column), from BART's (row, column, ...)."""
    rows, columns = map(int, stem.with_suffix(".hdr").read_text().splitlines()[1].split()[:2])
    return np.fromfile(stem.with_suffix(".cfl"), "<c8").reshape(-1, columns, rows).swapaxes(1, 2)


def succeeds(command: str, folder: Path) -> bool:
    return subprocess.run(["bart", *command.split()], cwd=folder, capture_output=True).returncode == 0
