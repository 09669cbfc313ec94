"""Many recipes of BART and GRAPPA, of which the reference picks the best for each case."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jointdiff_jax.io.containers.bart import read_planes
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.kernels import predict
from jointdiff_jax.physics.masks import central_block, line_steps
from scripts.peers import bart
from scripts.peers.completion import on_grid_with_noise_floor

_PENALTIES = {
    "-m1 -c0": ("W:3:0:0.0007", "W:3:0:0.002", "W:3:0:0.006", "T:3:0:0.002", "T:3:0:0.01"),
    "-m2": ("W:3:0:0.002", "T:3:0:0.01"),
}
_OVER_FRAMES = {"-m1 -c0": ("W:3:0:0.002", "L:3:3:0.0005", "L:3:3:0.002", "T:1024:0:0.001", "T:1024:0:0.004")}
_RIDGES = (1e-5, 1e-4, 1e-3, 1e-2)
_WIDEST_GRAPPA_GAP = 6
Candidates = Iterator[tuple[str, np.ndarray]]  # a recipe, and its full k-space (frame, coil, row, column)


def _bart(measured: np.ndarray, calibration: np.ndarray) -> Candidates:
    # BART's maps and images do not fit each other at odd sizes, so those get one more line, not measured.
    rows, columns = (size % 2 for size in measured.shape[2:])
    measured, calibration = (
        np.pad(part, [*[(0, 0)] * (part.ndim - 2), (rows, 0), (columns, 0)])
        for part in (measured, calibration)
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bart.write_kspace(folder / "kspace", measured)
        bart.write_kspace(folder / "centre", calibration)

        def predicted() -> np.ndarray:
            """BART keeps no units, so it is scaled to the data."""
            maps, images = read_planes(folder / "maps"), read_planes(folder / "image")
            sets = images.reshape(len(measured), -1, 1, *images.shape[1:]).astype(complex)
            kspace = centred_fft((maps.reshape(-1, *calibration.shape) * sets).sum(1))
            known = kspace * (measured != 0)
            return kspace[..., rows:, columns:] * np.vdot(known, measured) / (np.vdot(known, known) or 1)

        for maps, penalties in (_OVER_FRAMES if len(measured) > 1 else _PENALTIES).items():
            for penalty in penalties if bart.succeeds(f"ecalib {maps} centre maps", folder) else ():
                if bart.succeeds(f"pics -S -i 80 -R {penalty} kspace maps image", folder):
                    yield f"ecalib {maps}; pics -R {penalty}", predicted()
        for steps in (9, 12) if len(measured) == 1 else ():
            if bart.succeeds(f"nlinv -N -i{steps} kspace image maps", folder):
                yield f"nlinv -i{steps}", predicted()


def _grappa(measured: np.ndarray, calibration: np.ndarray) -> Candidates:
    mask = np.asarray(measured[0].any(0))
    is_lines = (mask == np.outer(mask.any(1), mask.any(0))).all()
    if is_lines and max(line_steps(mask, axis).max() for axis in (0, 1)) <= _WIDEST_GRAPPA_GAP:
        for ridge in _RIDGES:
            missing = [predict(frame, np.ones_like(mask), calibration, ridge=ridge) for frame in measured]
            yield f"GRAPPA {ridge}", measured + np.array(missing)


def peer_coil_images(
    measured: np.ndarray, reference_scan: np.ndarray | None = None
) -> Iterator[tuple[str, np.ndarray]]:
    """Each recipe's result as it is, with the measured samples put back, and with our noise floor too.

    K-space is (frame, coil, row, column). Without a reference scan, the peers calibrate on the frames' mean.
    """
    scale = np.linalg.norm(centred_ifft(measured.astype(complex)), axis=1).max()
    calibration = measured.sum(0) / np.maximum(np.count_nonzero(measured, 0), 1)
    if reference_scan is not None:
        calibration = np.zeros_like(calibration)
        calibration[:, *central_block(measured.shape[2:], reference_scan.shape[1:])] = reference_scan
    for peer in (_grappa, _bart):
        for recipe, kspace in peer(measured / scale, calibration / scale):
            if np.isfinite(model := centred_ifft(kspace * scale)).all():
                yield recipe, model
                yield recipe, centred_ifft(np.where(measured != 0, measured, kspace * scale))
                yield recipe, np.stack(list(map(on_grid_with_noise_floor, model, measured)))
