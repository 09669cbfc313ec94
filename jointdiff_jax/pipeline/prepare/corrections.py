"""Where k-space really has its centre: an early or late echo on the grid, and gradient delays for spokes."""

from collections.abc import Sequence

import numpy as np

from jointdiff_jax.physics.fourier import offsets_from_centre
from jointdiff_jax.physics.noise import middle

_ECHO_RADIUS = 6  # samples
_HARMLESS_OFFSET = 1.25  # smooth coils hold such a phase ramp, and tissue alone can cause one
_LEAST_GAIN = 0.05  # of the signal's power, which centring must bring within reach of smooth coils
_LEAST_PROMINENCE = 4.0  # of an echo's magnitude over the typical one

_CORE = 8  # samples on each side of the centre that a spoke needs
_MOST_SPOKES, _MOST_DELAY = 128, 4.0
_LEAST_DELAY = 0.03  # samples
_LEAST_IMPROVEMENT = 0.7  # of the mismatch where spokes cross


def find_echo(magnitude: np.ndarray) -> tuple[int, int]:
    """How many rows and columns the echo lies beyond the centre, from k-space's magnitude (row, column)."""
    if not magnitude.any():
        return 0, 0
    # The third strongest of a sample's neighbourhood: a spike stands alone, and an echo does not.
    measured = np.flatnonzero(magnitude)
    values = magnitude.ravel()[measured]
    strongest = np.unravel_index(
        measured[np.argpartition(values, -min(9, len(values)))[-9:]], magnitude.shape
    )
    padded = np.pad(magnitude, 2)
    levels = [np.sort(padded[r : r + 5, c : c + 5], axis=None)[-3] for r, c in zip(*strongest, strict=True)]
    if max(levels) < _LEAST_PROMINENCE * middle(values):
        return 0, 0
    near = [
        slice(max(at[np.argmax(levels)] - _ECHO_RADIUS, 0), at[np.argmax(levels)] + _ECHO_RADIUS + 1)
        for at in strongest
    ]
    power = (magnitude[*near].astype(float) / max(levels)) ** 2
    along_rows, along_columns = offsets_from_centre(magnitude.shape)
    centroid = power.sum(1) @ along_rows[near[0], 0], power.sum(0) @ along_columns[near[1]]
    rows, columns = (round(at) if abs(at) > _HARMLESS_OFFSET else 0 for at in centroid / power.sum())
    if not (rows or columns):
        return 0, 0
    # A late gradient echo scatters over k-space. Centring one of its peaks would only put the others off.
    signal = (
        np.minimum(magnitude / max(levels), 1) ** 2 - (magnitude > 0) * (middle(values) / max(levels)) ** 2
    )
    before, after = (
        np.sum(
            signal * np.exp(-2 * ((along_rows - row) ** 2 + (along_columns - column) ** 2) / _ECHO_RADIUS**2)
        )
        for row, column in ((0, 0), (rows, columns))
    )
    return (rows, columns) if after - before > _LEAST_GAIN * signal.sum() else (0, 0)


def _mean_steps(trajectory: np.ndarray) -> np.ndarray:
    return (trajectory[:, -1] - trajectory[:, 0]).astype(float) / (trajectory.shape[1] - 1)


def _spoke_steps(trajectory: np.ndarray) -> np.ndarray | None:
    """(shot, 2) from one sample to the next, if all shots are even lines through the centre."""
    count = trajectory.shape[1]
    if len(trajectory) < 3 or count <= 2 * _CORE:
        return None
    steps = _mean_steps(trajectory)
    lengths = np.linalg.norm(steps, axis=-1)
    if not lengths.all():
        return None
    centres = -(trajectory[:, 0] * steps).sum(-1) / lengths**2
    lines = (np.arange(count) - centres[:, None])[..., None] * steps[:, None]
    is_radial = np.abs(lines - trajectory).max() < 0.01 * lengths.min()
    return steps if is_radial and centres.min() >= _CORE and centres.max() < count - _CORE else None


def _shifts(steps: np.ndarray, delays: Sequence[float] | np.ndarray) -> np.ndarray:
    return steps @ np.array([[delays[0], delays[2]], [delays[2], delays[1]]])


def with_delays(trajectory: np.ndarray, delays: Sequence[float]) -> np.ndarray:
    """Spokes (shot, sample, 2) moved to where these delays put them."""
    return (trajectory + _shifts(_mean_steps(trajectory), delays)[:, None]).astype(np.float32)


def find_delays(kspace: np.ndarray, trajectory: np.ndarray) -> np.ndarray:
    """Gradient delays in samples: along rows, along columns and their coupling. Zeros unless clearly found.

    Two spokes must agree in every coil where they cross (the idea of RING, Rosenzweig et al. 2019).
    K-space is (coil, shot, sample).
    """
    none = np.zeros(3)
    steps = _spoke_steps(trajectory)
    if steps is None or not kspace.any():
        return none
    from scipy.optimize import least_squares  # slow to import, and only spokes need it

    chosen = np.random.default_rng(0).permutation(len(steps))[:_MOST_SPOKES]  # a stride could repeat an angle
    steps, starts = steps[chosen], trajectory[chosen, 0].astype(float)
    spokes = kspace[:, chosen].astype(complex) / np.abs(kspace).max()
    units = steps / np.linalg.norm(steps, axis=-1, keepdims=True)
    cosines = np.abs(units @ units.T)
    partners = np.argsort(cosines, axis=1)[:, :3]
    pairs = np.stack([np.repeat(np.arange(len(steps)), 3), partners.ravel()], axis=-1)
    pairs = pairs[cosines[*pairs.T] < 0.9]
    if len(pairs) < 3:
        return none
    bases = np.linalg.inv(np.stack([steps[pairs[:, 0]], -steps[pairs[:, 1]]], axis=-1))
    taps = np.arange(1 - 2 * _CORE, 1 + 2 * _CORE)

    def mismatch(delays: np.ndarray) -> np.ndarray:
        moved = starts + _shifts(steps, delays)
        crossings = np.einsum("pij,pj->pi", bases, moved[pairs[:, 1]] - moved[pairs[:, 0]])[..., None]
        samples = np.clip(np.floor(crossings).astype(int) + taps, 0, spokes.shape[-1] - 1)
        lanczos = np.sinc(samples - crossings) * np.sinc((samples - crossings) / (2 * _CORE))
        values = (spokes[:, pairs[..., None], samples] * lanczos).sum(-1)
        # Eddy currents also turn each spoke's phase with its direction; left out, that biases the delays.
        values *= np.exp(1j * (units @ delays[3:]))[pairs]
        # Relative, or crossings far from the echo would agree by being weak.
        difference = (values[..., 0] - values[..., 1]) / (np.linalg.norm(values, axis=(0, 2)) + 1e-12)
        return np.concatenate([difference.real, difference.imag], axis=None)

    guesses = np.arange(-_MOST_DELAY, _MOST_DELAY + 0.1, 0.25)[:, None] * [1, 1, 0, 0, 0]
    fit = least_squares(mismatch, min(guesses, key=lambda delays: np.linalg.norm(mismatch(delays))))
    is_better = np.linalg.norm(fit.fun) < _LEAST_IMPROVEMENT * np.linalg.norm(
        mismatch(fit.x * [0, 0, 0, 1, 1])
    )
    delays = fit.x[:3].round(2)
    return delays if is_better and _LEAST_DELAY < np.abs(delays).max() < 2 * _MOST_DELAY else none
