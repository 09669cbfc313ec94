"""From the spread of a few runs to a bound that holds a pixel's error nine times in ten."""

import numpy as np

# From scripts/calibrate_error_bar.py, on simulated scans.
WEIGHTS = (3.78, 1.63)
_WIDTH = 1.5  # pixels: a few runs give a rough spread, and its neighbours steady it


def ingredients(std: np.ndarray, unknown_noise: np.ndarray) -> np.ndarray:
    """(2, slice, row, column): where the runs differ, and the noise that no run can know."""
    from scipy.ndimage import gaussian_filter  # slow to import, and only --samples needs it

    spread = np.sqrt(gaussian_filter(std.astype(float) ** 2, _WIDTH, axes=(1, 2)))
    return np.stack(np.broadcast_arrays(spread, unknown_noise[:, None, None]))


def error_bar(parts: np.ndarray, weights: tuple[float, ...] = WEIGHTS) -> np.ndarray:
    return np.sqrt(np.tensordot(np.square(weights), parts**2, 1)).astype(np.float32)
