"""The ghost of EPI: every second line runs backwards, and so differs in phase and in its echo's delay.

K-space is (coil, readout, line) here. The functions take NumPy and JAX arrays alike.
"""

from typing import Any

import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft

ALONG_READOUT = (-2,)
_DELAYS = np.linspace(-8, 8, 3201, dtype=np.float32)  # samples


def readout_places(size: int) -> np.ndarray:
    """From -pi to pi: the phase that a shift by one, in k-space or in the image, gives each place."""
    return (2 * np.pi / size * (np.arange(size) - size // 2)).astype(np.float32)


def polarities(is_measured: Array) -> Any:
    """(line,): +1 and -1 in turn over the measured lines."""
    return (2 * (is_measured.cumsum() % 2) - 1).astype(np.float32)


def without_ghost(kspace: Array, ghost: Array, signs: Array) -> Any:
    """Turn each line's projection by half of `ghost` (phase, delay), in the direction of its sign (line,)."""
    phases = signs * (ghost[0] + ghost[1] * readout_places(kspace.shape[-2])[:, None])
    turn = kspace.__array_namespace__().exp(0.5j * phases).astype(kspace.dtype)
    return centred_fft(centred_ifft(kspace, ALONG_READOUT) * turn, ALONG_READOUT) * (kspace != 0).any(0)


def aligning(values: Array, places: Array) -> tuple[Any, Any]:
    """The (phase, slope) for which sum values exp(i (phase + slope places)) is largest, and that sum.

    A search, since a fit to the phases of neighbours is misled where there is little signal.
    """
    xp = values.__array_namespace__()
    sums = (xp.exp(1j * _DELAYS[:, None] * places) * values).sum(1)
    best = xp.abs(sums).argmax()
    return xp.stack([-xp.angle(sums[best]), xp.asarray(_DELAYS)[best]]), xp.abs(sums[best])
