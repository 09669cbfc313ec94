"""The ghost in a scan with all its lines, from the scan alone: an image is sparsest without it."""

from typing import NamedTuple

import numpy as np

from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.physics.ghost import aligning, polarities, readout_places, without_ghost
from jointdiff_jax.physics.masks import central_block

_SIDE, _FEWEST_LINES = 64, 16
_LONE_POWER = 8  # favours the pixels in which the object meets only air half a field of view away
# Anatomy that fills the view can mimic a ghost, but its rows then disagree about the ghost's phase.
# The gain in sparsity must exceed the first number, and that disagreement times the second.
_SURE, _LIKELY, _SURE_IN_EPI = (0.015, 1.5), (0.025, 0.5), (0.0, 0.15)
_ONE_COIL = 0.95  # of the power, in the strongest principal component


class Ghost(NamedTuple):
    correction: tuple[float, float] = (0.0, 0.0)  # a phase in radians, and a delay in samples
    axis: int = 1  # along which the lines follow each other
    gain: float = 0.0
    is_sure: bool = False  # otherwise only the coils can tell, in `solve`
    can_be_told: bool = True  # from a second object half a view away

    def removed(self, kspace: np.ndarray) -> np.ndarray:
        if not self.is_sure:
            return kspace
        lines = kspace.swapaxes(2, 1 + self.axis)
        mended = without_ghost(lines, np.array(self.correction), polarities(np.asarray(lines.any((0, 1)))))
        return np.ascontiguousarray(mended.swapaxes(2, 1 + self.axis))


def _along(kspace: np.ndarray, signs: np.ndarray, axis: int, sure: tuple[float, float]) -> Ghost:
    """The lines of each sign give images e and o, and |e + exp(i t) o|^2 = power + Re(cross exp(i t))."""
    even, odd = (centred_ifft(kspace * (signs == sign)) for sign in (-1, 1))
    power, cross = (np.abs(even) ** 2 + np.abs(odd) ** 2).sum(0) + 1e-20, 2 * (even.conj() * odd).sum(0)
    places, ratio = readout_places(len(power)), cross / power
    votes = (np.sqrt(power) * ratio**2 * np.abs(ratio) ** _LONE_POWER).sum(1)
    doubled, total = aligning(votes, places)

    def image(phase: float, delay: float) -> np.ndarray:
        turned = (cross * np.exp(1j * (phase + delay * places))[:, None]).real
        return np.sqrt(np.maximum(power + turned, 0) + 1e-3 * power.mean())

    phase, delay = (doubled / 2).tolist()  # half a turn more would fit as well, and move the object
    gain = float(1 - image(phase, delay).sum() / image(0, 0).sum())
    disagreement = float(1 - total / (np.abs(votes).sum() + 1e-20))
    is_sure, is_likely = (gain > max(least, factor * disagreement) for least, factor in (sure, _LIKELY))
    return Ghost((phase, delay), axis, gain, is_sure) if is_sure or is_likely else Ghost()


def _coils_vary(kspace: np.ndarray) -> bool:
    """Along the lines. A ghost has its object's coils, which tells it from anatomy only if they do."""
    rows = centred_ifft(kspace).swapaxes(0, 1)
    powers = np.linalg.eigvalsh(rows @ rows.conj().mT).sum(0)
    powers -= np.median(powers) * (len(powers) > 4)  # the noise
    return bool(powers[-1] < _ONE_COIL * powers.clip(0).sum())


def find_ghost(kspace: np.ndarray, mask: np.ndarray, epi_axis: int | None) -> Ghost:
    """For (coil, row, column) with its echo at the centre. `epi_axis` is that of a known EPI's lines."""
    measured = [np.flatnonzero(mask.any(1 - axis)) for axis in (0, 1)]
    is_whole = all(len(lines) >= _FEWEST_LINES and np.ptp(lines) < len(lines) for lines in measured)
    if not is_whole or mask.sum() < 0.99 * len(measured[0]) * len(measured[1]):
        return Ghost()
    block = central_block(mask.shape, (_SIDE, _SIDE))
    centre = kspace[:, *block] / (np.abs(kspace[:, *block]).max() or 1)
    found = []
    for axis in (0, 1) if epi_axis is None else (epi_axis,):
        signs, lines = polarities(np.asarray(mask.any(1 - axis)))[block[axis]], centre.swapaxes(2, 1 + axis)
        ghost = _along(lines, signs, axis, _SURE if epi_axis is None else _SURE_IN_EPI)
        is_open = ghost.gain and epi_axis is None and not _coils_vary(lines)
        found.append(ghost._replace(is_sure=False, can_be_told=False) if is_open else ghost)
    return max(found, key=lambda ghost: (ghost.is_sure, ghost.gain))
