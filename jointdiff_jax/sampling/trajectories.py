"""Trajectories for simulated scans: (shot, sample, 2) along rows and along columns, in cycles per pixel."""

import math

import numpy as np

from jointdiff_jax.errors import InputError

_GOLDEN_ANGLE = math.pi * (math.sqrt(5) - 1) / 2  # 111.25 degrees (Winkelmann et al. 2007)
_READOUT_OVERSAMPLING = 2
_SPIRAL_TURNS = 6
_MOST_SHOTS_PER_LINE = 4


def golden_angle_radial(spokes: int, shape: tuple[int, int]) -> np.ndarray:
    """Spokes through the centre for an image of `shape`, each turned from the last by the golden angle."""
    _check_shots("spokes", spokes, shape)
    return golden_angle_spokes(spokes, _READOUT_OVERSAMPLING * max(shape))


def golden_angle_spokes(spokes: int, samples: int) -> np.ndarray:
    return _turned(np.fft.fftshift(np.fft.fftfreq(samples)), _GOLDEN_ANGLE * np.arange(spokes))


def spiral(interleaves: int, shape: tuple[int, int]) -> np.ndarray:
    """Evenly turned arms of six turns from the centre to the edge, for an image of `shape`.

    The radius grows with the square of the angle, so the centre is dense. At the edge the arms are
    max(shape) / (6 interleaves) times as far apart as the Nyquist limit allows.
    """
    _check_shots("interleaves", interleaves, shape)

    def arm(progress: np.ndarray) -> np.ndarray:
        return 0.5 * progress**2 * np.exp(2j * np.pi * _SPIRAL_TURNS * progress)

    # Samples are evenly spaced along the arm, as under a constant gradient strength.
    fine = np.linspace(0, 1, 1000 * _SPIRAL_TURNS)
    length = np.append(0, np.abs(np.diff(arm(fine))).cumsum())
    samples = math.ceil(length[-1] * _READOUT_OVERSAMPLING * max(shape))
    progress = np.interp(np.linspace(0, length[-1], samples, endpoint=False), length, fine)
    return _turned(arm(progress), 2 * np.pi * np.arange(interleaves) / interleaves)


def _turned(shot: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Copies of one shot (sample,), given in the complex plane, at `angles` (shot,)."""
    points = np.exp(1j * angles)[:, None] * shot
    return np.stack([points.real, points.imag], -1).astype(np.float32)


def _check_shots(name: str, count: int, shape: tuple[int, int]) -> None:
    most = _MOST_SHOTS_PER_LINE * max(shape)
    if not isinstance(count, int | np.integer) or not 1 <= count <= most:
        raise InputError(f"The number of {name} must be a whole number from 1 to {most}, not {count!r}.")
