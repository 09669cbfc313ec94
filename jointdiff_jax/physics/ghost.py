"""The ghost of EPI: every second line runs backwards, and so differs in phase and in its echo's delay.

K-space is (coil, readout, line) here. The functions take NumPy and JAX arrays alike.
"""

from typing import Any

import numpy as np

from jointdiff_jax.aliases import Array

_DELAYS = np.linspace(-8, 8, 3201, dtype=np.float32)  # samples


def _library(array: Any) -> Any:
    return array.__array_namespace__()


def readout_places(size: int) -> np.ndarray:
    """From -pi to pi: the phase that a shift by one, in k-space or in the image, gives each place."""
    return (2 * np.pi / size * (np.arange(size) - size // 2)).astype(np.float32)


def projections(kspace: Array) -> Any:
    """Each line's inverse transform along the readout."""
    fft = _library(kspace).fft
    return fft.fftshift(fft.ifft(fft.ifftshift(kspace, -2), axis=-2, norm="ortho"), -2)


def polarities(is_measured: Array) -> Any:
    """(line,): +1 and -1 in turn over the measured lines."""
    return (2 * (is_measured.cumsum() % 2) - 1).astype(np.float32)


def without_ghost(kspace: Array, ghost: Array, signs: Array) -> Any:
    """Turn each line's projection by half of `ghost` (phase, delay), in the direction of its sign (line,)."""
    xp = _library(kspace)
    turn = xp.exp(0.5j * signs * (ghost[0] + ghost[1] * readout_places(kspace.shape[-2])[:, None]))
    turned = xp.fft.ifftshift(projections(kspace) * turn.astype(kspace.dtype), -2)
    return xp.fft.fftshift(xp.fft.fft(turned, axis=-2, norm="ortho"), -2) * (kspace != 0).any(0)


def aligning(values: Array, places: Array) -> tuple[Any, Any]:
    """The (phase, slope) for which sum values exp(i (phase + slope places)) is largest, and that sum.

    A search, since a fit to the phases of neighbours is misled where there is little signal.
    """
    xp = _library(values)
    sums = (xp.exp(1j * _DELAYS[:, None] * places) * values).sum(1)
    best = xp.abs(sums).argmax()
    return xp.stack([-xp.angle(sums[best]), xp.asarray(_DELAYS)[best]]), xp.abs(sums[best])
