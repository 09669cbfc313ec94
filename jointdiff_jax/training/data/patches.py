"""Training examples cut from magnitude images.

A scan differs from an archived magnitude image: it is sharp up to the edge of k-space, shaded by its coils,
and has a phase. Augmentation adds all three, so that no raw data are needed to train.
"""

import functools

import numpy as np
import scipy.fft
from ml_collections import ConfigDict

_MARGIN = 4  # cut off after resampling, with the ringing of the patch's own border
_EMPTY_BELOW = 0.04


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


@functools.lru_cache(maxsize=1024)
def _bumps(size: int, count: int) -> np.ndarray:
    """Gaussians (size, count) spread over `size` pixels, each row of unit norm."""
    distance = np.linspace(0, count - 1, size)[:, None] - np.arange(count)
    bumps = np.exp(-np.minimum(distance**2, 30))
    return (bumps / np.linalg.norm(bumps, axis=1, keepdims=True)).astype(np.float32)


def _field(rng: np.random.Generator, size: int, count: int) -> np.ndarray:
    """A smooth random field (size, size) of unit variance with about `count` bumps a side."""
    bumps = _bumps(size, count)
    return bumps @ rng.standard_normal((count, count), np.float32) @ bumps.T


def _blur(image: np.ndarray, count: int) -> np.ndarray:
    bumps = _bumps(len(image), count)
    gather, spread = bumps / bumps.sum(0), bumps / bumps.sum(1, keepdims=True)
    return spread @ (gather.T @ image @ gather) @ spread.T


def _crop(image: np.ndarray, size: int, rng: np.random.Generator | None) -> np.ndarray:
    """A square (size, size) at a random place or, without `rng`, the centre; zero beyond the image."""
    starts = [
        max(n - size, 0) // 2 if rng is None else rng.integers(max(n - size, 0) + 1) for n in image.shape
    ]
    part = np.asarray(image[starts[0] : starts[0] + size, starts[1] : starts[1] + size], np.float32)
    return np.pad(part, [((size - n) // 2, (size - n + 1) // 2) for n in part.shape])


def _tissue_phase(magnitude: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
    """The phase that smooth coils leave in the image: drift, chemical shift, flow and susceptibility."""
    size = len(magnitude)
    offset = rng.uniform(-np.pi, np.pi) if rng.random() < 0.1 else rng.normal(0, 0.2)
    phase = offset + _log_uniform(rng, 0.02, 0.6) * _field(rng, size, int(rng.integers(2, side // 10 + 3)))
    mean = _blur(magnitude, side // 5 + 2)
    # Layered tissue such as the scalp has a far rougher phase than the inside of an organ.
    layered = np.minimum(_blur(np.abs(magnitude - mean), side // 5 + 2) / (mean + 0.02) / 0.35, 1) ** 2
    by_tissue = np.sin(magnitude / (magnitude.max() + 1e-6) * rng.uniform(2, 8) + rng.uniform(0, 2 * np.pi))
    phase += _log_uniform(rng, 0.03, 1.2) * (layered + 0.1) * by_tissue * _field(rng, size, 3)
    rough = _field(rng, size, int(rng.integers(side // 6 + 2, side // 2 + 3)))
    return (phase + _log_uniform(rng, 0.02, 0.7) * (layered + 0.05) * rough).astype(np.float32)


def _water_and_fat(magnitude: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A complex factor: bright tissue turns against the rest, and the two cancel where they meet."""
    size = len(magnitude)
    brightness = _blur(magnitude, size // 2) / (np.percentile(magnitude[::4, ::4], 95) + 1e-3)
    border = rng.uniform(0.35, 0.9) + rng.uniform(0, 0.25) * _field(rng, size, int(rng.integers(2, 8)))
    fat = (1 + np.tanh((brightness - border) / _log_uniform(rng, 0.02, 0.2))) / 2
    turn = np.complex64(_log_uniform(rng, 0.5, 1.3) * np.exp(1j * rng.uniform(-np.pi, np.pi)))
    return 1 + fat * (turn - 1)


def _susceptibility_phase(magnitude: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The dipole field of whatever is dark, taken for air or bone, with the main field at a random angle."""
    air = np.exp(-((_blur(magnitude, len(magnitude) // 6) / rng.uniform(0.05, 0.2)) ** 2))
    rows, columns = scipy.fft.fftfreq(len(air))[:, None], scipy.fft.rfftfreq(len(air))
    dipole = np.cos(2 * (np.arctan2(rows, columns) + rng.uniform(0, np.pi))).astype(np.float32)
    return _log_uniform(rng, 0.3, 4) * scipy.fft.irfft2(scipy.fft.rfft2(air) * dipole, air.shape)


def _gradient_echo(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add the phase that no spin echo refocuses, less the mean turn that this gives, which coils absorb."""
    magnitude = np.abs(image)
    factor = _water_and_fat(magnitude, rng) if rng.random() < 0.75 else 1
    if rng.random() < 0.6:
        factor = factor * np.exp(1j * _susceptibility_phase(magnitude, rng))
    drift = _log_uniform(rng, 0.1, 1.5) * _field(rng, len(image), int(rng.integers(2, 6)))
    factor = factor * np.exp(1j * drift)
    return image * factor * np.exp(-1j * np.angle(np.sum(magnitude**2 * factor)))


def _resample(image: np.ndarray, side: int, ramp: float) -> np.ndarray:
    """Keep the central (side, side) of k-space, tilted by `ramp` as decay along an echo train tilts it."""
    frequency = np.fft.fftfreq(side, 1 / side).astype(int)
    kspace = scipy.fft.fft2(image, norm="forward")[np.ix_(frequency, frequency)]
    return scipy.fft.ifft2(kspace * np.exp(ramp * frequency / side).astype(np.float32), norm="forward")


def make_patch(image: np.ndarray, data: ConfigDict, is_complex: bool, rng: np.random.Generator) -> np.ndarray:
    """One example (patch, patch), complex64, from a magnitude image (row, column) in [0, 1]."""
    if not data.augment:
        return _crop(image, data.patch, None if data.centre_crop else rng).astype(np.complex64)
    side = data.patch + 2 * _MARGIN
    size = scipy.fft.next_fast_len(max(side, round(side * _log_uniform(rng, *data.zoom))))
    for _ in range(3):
        magnitude = _crop(image, size, rng)
        if magnitude.mean() > _EMPTY_BELOW:
            break
    # Air in a magnitude image sits on the noise floor; in a complex one it does not.
    magnitude = np.maximum(magnitude - rng.uniform(0, 0.03), 0) ** _log_uniform(rng, 0.75, 1.3)
    magnitude *= _log_uniform(rng, 0.6, 2.0) * np.exp(rng.uniform(0, 0.25) * _field(rng, size, 3))
    if is_complex:
        phase = _tissue_phase(magnitude, side, rng)
        signal, ramp = magnitude * (np.cos(phase) + 1j * np.sin(phase)), rng.normal(0, 0.3)
        if data.gradient_echo_fraction and rng.random() < data.gradient_echo_fraction:
            signal = _gradient_echo(signal, rng)
        patch = _resample(signal, side, ramp)
    else:
        patch = np.abs(_resample(magnitude, side, 0))
    patch = np.rot90(patch[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN], int(rng.integers(4)))
    return (patch.T if rng.random() < 0.5 else patch).astype(np.complex64)
