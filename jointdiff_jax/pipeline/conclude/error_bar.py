"""From the spread of a few runs to a bound that holds a pixel's error nine times in ten."""

import numpy as np

# From scripts/prior/calibrate_error_bar.py: for a prior with a guide, and for one without.
WEIGHTS = {True: (6.61, 2.24, 0.55), False: (5.44, 1.79, 0.0)}
_WIDTH = 1.5  # pixels: a few runs give a rough spread, and its neighbours steady it


def ingredients(std: np.ndarray, unknown_noise: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """(3, slice, row, column): the runs' spread, the noise that no run can know, and the prior's forecast."""
    from scipy.ndimage import gaussian_filter  # slow to import, and only --samples needs it

    spread = np.sqrt(gaussian_filter(std.astype(float) ** 2, _WIDTH, axes=(1, 2)))
    return np.stack(np.broadcast_arrays(spread, unknown_noise[:, None, None], forecast))


def error_bar(parts: np.ndarray, weights: tuple[float, ...] | None = None) -> np.ndarray:
    squares = np.square(weights or WEIGHTS[bool(parts[-1].any())])
    return np.sqrt(np.tensordot(squares, parts**2, 1)).astype(np.float32)
