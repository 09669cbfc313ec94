"""Many recipes of BART and GRAPPA, of which the reference picks the best for each case."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jointdiff_jax.evaluation.peers import bart
from jointdiff_jax.io.arrays.domain import to_image
from jointdiff_jax.physics.kernels import predict
from jointdiff_jax.physics.masks import central_block, line_steps

_PENALTIES = {
    "-m1 -c0": ("W:3:0:0.0007", "W:3:0:0.002", "W:3:0:0.006", "T:3:0:0.002", "T:3:0:0.01"),
    "-m2": ("W:3:0:0.002", "T:3:0:0.01"),
}
_RIDGES = (1e-5, 1e-4, 1e-3, 1e-2)
_WIDEST_GRAPPA_GAP = 6
Candidates = Iterator[tuple[str, np.ndarray]]  # a recipe, and its full k-space (coil, row, column)


def _bart(measured: np.ndarray, calibration: np.ndarray) -> Candidates:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bart.write_kspace(folder / "kspace", measured)
        bart.write_kspace(folder / "centre", calibration)

        def predicted() -> np.ndarray:
            """BART keeps no units, so it is scaled to the data."""
            maps, images = bart.read_planes(folder / "maps"), bart.read_planes(folder / "image")
            coil_images = (maps.reshape(-1, *measured.shape) * images[:, None]).sum(0).astype(complex)
            kspace = to_image(coil_images.conj()).conj()
            known = kspace * (measured != 0)
            return kspace * np.vdot(known, measured) / (np.vdot(known, known) or 1)

        for maps, penalties in _PENALTIES.items():
            for penalty in penalties if bart.succeeds(f"ecalib {maps} centre maps", folder) else ():
                if bart.succeeds(f"pics -S -i 80 -R {penalty} kspace maps image", folder):
                    yield f"ecalib {maps}; pics -R {penalty}", predicted()
        for steps in (9, 12):
            if bart.succeeds(f"nlinv -N -i{steps} kspace image maps", folder):
                yield f"nlinv -i{steps}", predicted()


def _grappa(measured: np.ndarray, calibration: np.ndarray) -> Candidates:
    mask = np.asarray(measured.any(0))
    is_lines = (mask == np.outer(mask.any(1), mask.any(0))).all()
    if is_lines and max(line_steps(mask, axis).max() for axis in (0, 1)) <= _WIDEST_GRAPPA_GAP:
        for ridge in _RIDGES:
            yield (
                f"GRAPPA {ridge}",
                measured + predict(measured, np.ones_like(mask), calibration, ridge=ridge),
            )


def peer_images(
    measured: np.ndarray, reference_scan: np.ndarray | None = None
) -> Iterator[tuple[str, np.ndarray]]:
    """Each recipe's image (row, column), as it is and with the measured samples put back."""
    scale, calibration = np.linalg.norm(to_image(measured.astype(complex)), axis=0).max(), measured
    if reference_scan is not None:
        calibration = np.zeros_like(measured)
        calibration[:, *central_block(measured.shape[1:], reference_scan.shape[1:])] = reference_scan
    for peer in (_grappa, _bart):
        for recipe, kspace in peer(measured / scale, calibration / scale):
            for own in (kspace * scale, np.where(measured != 0, measured, kspace * scale)):
                if np.isfinite(own).all():
                    yield recipe, np.linalg.norm(to_image(own), axis=0)
