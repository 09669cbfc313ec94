"""ESPIRiT's maps (Uecker et al. 2014): from every implementation at hand.

They are (set, coil, row, column). The first set is not cropped, and a second is zero where it has no signal.
"""

import importlib.util
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jointdiff_jax.io.containers import bart
from jointdiff_jax.physics.masks import central_block

SMALLEST_CALIBRATION = 3
_WIDEST_CALIBRATION, _LONGEST_CALIBRATION = 32, 64
_LARGEST_KERNEL = 6
_THRESHOLD = 0.02  # of the largest singular value, as in SigPy
_POWER_ITERATIONS = 30
_SECOND_EIGENVALUE = 0.8  # at which BART crops


def implementations() -> list[str]:
    return [
        "own",
        *["SigPy"] * (importlib.util.find_spec("sigpy") is not None),
        *["BART"] * bool(shutil.which("bart")),
    ]


def _kernel_side(width: int) -> int:
    """It shrinks with the region, where the usual 6 would leave too few patches."""
    return int(np.clip(-(-width // 3), SMALLEST_CALIBRATION, _LARGEST_KERNEL))


def _cropped(maps: np.ndarray, eigenvalues: np.ndarray) -> np.ndarray:
    return np.concatenate([maps[:1], maps[1:] * (eigenvalues[1:, None].real > _SECOND_EIGENVALUE)])


def espirit_maps(block: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From a fully sampled block (coil, row, column) of any proportions, where SigPy takes only a square."""
    window = tuple(map(_kernel_side, block.shape[1:]))
    patches = np.moveaxis(sliding_window_view(block, window, (1, 2)), 0, 2).reshape(
        -1, len(block) * window[0] * window[1]
    )
    powers, directions = np.linalg.eigh(patches.T @ patches.conj())
    kernels = directions[:, powers > _THRESHOLD**2 * powers[-1]].T.reshape(-1, len(block), *window)
    rows, columns = (
        np.exp(2j * np.pi * np.outer(np.arange(size) - size // 2, np.arange(side)) / size)
        for size, side in zip(shape, window, strict=True)
    )
    maps = []
    for along_row in rows:  # a row at a time, to spare memory
        seen = np.einsum("kcab,a,yb->yck", kernels, along_row, columns, optimize=True)
        values, vectors = np.linalg.eigh(seen @ seen.conj().mT / np.prod(window))
        maps.append(_cropped(vectors.T[::-1][:2], values.T[::-1][:2]))
    return np.stack(maps, 2)


def _sigpy_maps(measured: np.ndarray, width: int) -> np.ndarray:
    from sigpy.mri.app import EspiritCalib

    # SigPy divides by the first coil's map, so that must not be a dead coil.
    order = np.argsort(-np.abs(measured).max((1, 2)))
    options = {
        "calib_width": width,
        "kernel_width": _kernel_side(width),
        "crop": 0,
        "max_iter": _POWER_ITERATIONS,
    }
    with np.errstate(invalid="ignore", divide="ignore"):
        return EspiritCalib(measured[order], **options, show_pbar=False).run()[None, np.argsort(order)]


def _bart_maps(measured: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """It finds the region itself, up to the size that it is told."""
    with tempfile.TemporaryDirectory() as name:
        bart.write_array(Path(name, "kspace"), measured.transpose(1, 2, 0)[:, :, None])
        for options in ("", f"-r {_LONGEST_CALIBRATION} -k {_kernel_side(width)}"):
            command = f"bart ecalib -m{min(2, len(measured))} -c0 {options} kspace maps values"
            if not subprocess.run(command.split(), cwd=name, capture_output=True).returncode:
                maps, values = (bart.read_planes(Path(name, stem)) for stem in ("maps", "values"))
                yield _cropped(maps.reshape(-1, *measured.shape), values)


def candidate_maps(measured: np.ndarray, lines: int, phase_axis: int = 1) -> Iterator[np.ndarray]:
    """From k-space with this many adjacent whole lines at its centre."""
    measured, width = measured / np.abs(measured).max(), min(lines, _WIDEST_CALIBRATION, *measured.shape[1:])
    region = (_LONGEST_CALIBRATION, width)[:: 1 if phase_axis else -1]
    yield espirit_maps(
        measured[:, *central_block(measured.shape[1:], region)].astype(complex), measured.shape[1:]
    )
    if "SigPy" in implementations():
        yield np.nan_to_num(_sigpy_maps(measured, width))
    if "BART" in implementations():
        yield from map(np.nan_to_num, _bart_maps(measured, width))
