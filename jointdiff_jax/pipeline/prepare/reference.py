"""A separate reference scan: by how much it lies beside the scan, and the centre that it predicts."""

import numpy as np

from jointdiff_jax.physics.coil_basis import CoilBasis
from jointdiff_jax.physics.fourier import centred_ifft, offsets_from_centre
from jointdiff_jax.physics.kernels import Size, neighbourhoods, patch_covariance, patches_of, predict
from jointdiff_jax.physics.masks import central_block, line_steps
from jointdiff_jax.pipeline.prepare.coils import COIL_COUNTS, compression, principal_components, whitening
from jointdiff_jax.samplers.least_squares import ROUGHNESS

_FILLED = 6  # samples on each side of the centre that a reference scan predicts
_SIDE, _WINDOW, _LOW_PASS = 32, 9, 6.0  # samples
_SMOOTHNESS, _RIDGE = 1e-6, 1e-5
_SHIFTS = np.linspace(-0.1, 0.1, 401)  # as shares of the field of view
_LEAST_GAIN = 0.006  # of the cost; few references that have not moved reach that


def _wanted(mask: np.ndarray, calibration: np.ndarray | None) -> np.ndarray | None:
    """None if the slice has a centre of its own, which no motion can have set apart from it."""
    if calibration is None or not calibration.any() or not mask.any():
        return None
    wanted = np.ones(mask.shape, bool)
    for axis, offsets in enumerate(offsets_from_centre(mask.shape)):
        is_readout = (line_steps(mask, axis) == 1).mean() > 0.99
        whole_lines = is_readout and mask.sum() > 0.99 * mask.any(0).sum() * mask.any(1).sum()
        wanted &= mask.any(1 - axis, keepdims=True) if whole_lines else np.abs(offsets) <= _FILLED
    return None if mask[wanted].all() else wanted


def with_centre(kspace: np.ndarray, mask: np.ndarray, calibration: np.ndarray | None) -> np.ndarray | None:
    """K-space with the centre that a reference scan predicts, or None if it needs none."""
    if calibration is None or (wanted := _wanted(mask, calibration)) is None:
        return None
    return kspace + predict(kspace, wanted, calibration)


def moved_back(calibration: np.ndarray, shift: tuple[float, float]) -> np.ndarray:
    rows, columns = offsets_from_centre(calibration.shape[1:])
    return calibration * np.exp(2j * np.pi * (rows * shift[0] + columns * shift[1])).astype(np.complex64)


def _covariance_of_coils(centre: np.ndarray, window: Size) -> np.ndarray:
    """That of the patches of white noise that fills the view, under a smooth fit to the block's coils."""
    rows, columns = offsets_from_centre((_SIDE, _SIDE))
    spectrum = np.zeros((len(centre), _SIDE, _SIDE), complex)
    spectrum[central_block(spectrum.shape, centre.shape)] = centre
    images = centred_ifft(spectrum * np.exp(-(rows**2 + columns**2) / (2 * _LOW_PASS**2))).reshape(
        len(centre), -1
    )
    images /= np.linalg.norm(images, axis=0).max()
    basis = np.kron(*CoilBasis.over((_SIDE, _SIDE)))
    weighted = basis.T * np.linalg.norm(images, axis=0)
    gram = weighted @ weighted.T + np.diag(_SMOOTHNESS * ROUGHNESS.ravel())
    coils = (basis @ np.linalg.solve(gram, weighted @ images.T)).T.reshape(spectrum.shape)
    coils /= np.linalg.norm(coils, axis=0)
    spectra = np.fft.fft2(np.fft.ifftshift(coils[:, None] * coils.conj(), (-2, -1)), norm="forward")
    down, across = (np.subtract.outer(taps, taps) for taps in np.indices(window).reshape(2, -1))
    return len(coils) * spectra[:, :, down, across].swapaxes(1, 2).reshape(len(coils) * len(down), -1)


def _likeliest_shift(centre: np.ndarray, covariance: np.ndarray, window: Size) -> np.ndarray:
    """A shift multiplies k-space by a ramp D. This one minimises the sum of p* (D C D*)^-1 p.

    Each p is the measured part of one of the centre's patches, and C is the covariance of whole patches.
    """
    patches, taps, coils = patches_of(centre, window), np.indices(window).reshape(2, -1), len(centre)
    inner = np.zeros(centre.shape[1:], bool)
    inner[central_block(inner.shape, (_SIDE - _WINDOW,) * 2)] = True
    terms = np.zeros(2 * np.array(window) - 1, complex)  # of the cost, for each distance between two taps
    for measured, rows, columns in neighbourhoods(np.asarray(centre.any(0)), inner, window):
        sources = np.flatnonzero(np.tile(measured, coils))
        samples = patches[rows, columns].reshape(len(rows), -1)[:, sources]
        samples /= np.linalg.norm(samples, axis=1, keepdims=True)  # or the few at the echo would decide
        precision = np.linalg.inv(covariance[np.ix_(sources, sources)] + _RIDGE * np.eye(len(sources)))
        products = (precision * (samples.conj().T @ samples)).reshape(coils, measured.sum(), coils, -1)
        np.add.at(terms, tuple(taps[:, measured, None] - taps[:, None, measured]), products.sum((0, 2)))
    down, across = (np.exp(2j * np.pi * _SHIFTS[:, None] * np.fft.fftfreq(n, 1 / n)) for n in terms.shape)
    # Regular lines cannot tell a shift from its alias, so the shorter one is preferred.
    lengths = (_SHIFTS[:, None] ** 2 + _SHIFTS**2) / _SHIFTS[-1] ** 2
    costs = (down @ terms @ across.T).real * (1 + _LEAST_GAIN * lengths)
    is_clear = costs.min() < (1 - _LEAST_GAIN) * terms.sum().real
    return is_clear * _SHIFTS[np.array(np.unravel_index(costs.argmin(), costs.shape))]


def find_shift(kspace: np.ndarray, mask: np.ndarray, calibration: np.ndarray | None) -> tuple[float, float]:
    """How far the reference's coils lie beside the scan's, as shares of the field of view.

    The reference's own patches also follow a patient who moved inside the coils, which needs no correction.
    So they are asked again with anatomy allowed anywhere, and only what both answers share counts.
    """
    if calibration is None or _wanted(mask, calibration) is None:
        return 0.0, 0.0
    white = whitening(None, len(kspace))
    components = principal_components(calibration.reshape(len(kspace), -1), white)
    to_virtual = compression(components, white, COIL_COUNTS[0]).to_virtual.astype(complex)
    block, centre = (
        np.tensordot(to_virtual, whole[:, *central_block(whole.shape[1:], (_SIDE, _SIDE))], 1)
        for whole in (calibration, kspace)
    )
    window = min(_WINDOW, block.shape[1] // 2 | 1), min(_WINDOW, block.shape[2] // 2 | 1)
    shift = _likeliest_shift(centre, covariance := patch_covariance(block, window), window)
    if shift.any():
        of_coils = _likeliest_shift(centre, covariance + _covariance_of_coils(block, window), window)
        shift = np.median([shift, of_coils, np.zeros(2)], 0)
    return float(shift[0]), float(shift[1])
