"""What is decided once for all frames at one position."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jointdiff_jax.physics.masks import central_block, determines_coils
from jointdiff_jax.pipeline.prepare.inputs import Slices, fully_sampled_centre
from jointdiff_jax.pipeline.prepare.planning import Choices, Plan, Trust, plan_slices
from jointdiff_jax.pipeline.stages import SliceData

LONGEST_WINDOW = 20
_REFERENCE_SIDE = 32
# Relative standard errors of the mean over time. Lines that are measured once, or in step with the change,
# show none, so a small one proves nothing.
_NO_CHANGE_SEEN, _GHOSTED = 0.03, 0.33


def windows(count: int) -> list[slice]:
    """Equally long, so that one program serves them; the last may therefore repeat a few frames."""
    size = -(-count // -(-count // LONGEST_WINDOW))
    return [slice(start := min(at, count - size), start + size) for at in range(0, count, size)]


def _one_of(slices: Slices, index: int) -> Slices:
    calibration = None if slices.calibration is None else slices.calibration[index : index + 1]
    return slices._replace(kspace=slices.kspace[index : index + 1], calibration=calibration)


def _all_shots(slices: Slices, trajectories: np.ndarray) -> Slices:
    """One slice with every frame's shots."""
    kspace = np.concatenate(list(slices.kspace), axis=1)[None]
    return slices._replace(kspace=kspace, trajectory=trajectories.reshape(-1, *trajectories.shape[2:]))


def _with_a_centre(read: Callable[[Sequence[int]], Slices], frames: Sequence[int]) -> tuple[Slices, Trust]:
    """The first frame that determines the coils, or else the mean over time.

    Each line of that mean comes from other frames, so whatever changes leaves ghosts in it. Tapered weights
    cancel those of a slow change.
    """
    total: np.ndarray = np.zeros(())
    weights = squared_weights = power = visits = total
    for number, frame in enumerate(frames):
        slices = read([frame])
        if determines_coils(mask := np.asarray(slices.kspace[0].any(0))):
            return slices, "own"
        weight, kspace = np.sin(np.pi * (number + 0.5) / len(frames)) ** 2, slices.kspace.astype(complex)
        total, power = total + weight * kspace, power + weight * np.abs(kspace) ** 2
        weights, squared_weights = weights + weight * mask, squared_weights + weight**2 * mask
        visits = visits + mask
    weights = np.maximum(weights, 1e-30)
    mean, centre = total / weights, central_block(mask.shape, (_REFERENCE_SIDE // 2,) * 2)
    variance = np.maximum(power / weights - np.abs(mean) ** 2, 0) * squared_weights / weights**2
    error = np.sqrt(variance[..., *centre].sum() / (np.sum(np.abs(mean[..., *centre]) ** 2) or 1))
    # Without repeats a still image with ghosts fits the data too, so not even the residual would tell.
    unrepeated = np.count_nonzero(visits[centre] == 1) / (np.count_nonzero(visits[centre]) or 1)
    shows_change = error > _NO_CHANGE_SEEN and not unrepeated
    may_have_ghosts = error > _GHOSTED or unrepeated >= 0.5
    trust: Trust = "ghosted" if may_have_ghosts else "own" if shows_change else "unproven"
    return slices._replace(kspace=mean.astype(np.complex64)), trust


class Position(NamedTuple):
    pilot: Plan  # of one slice that stands for all frames: their compression, margins and matrix
    choices: Choices
    calibration: np.ndarray | None  # (coil, row, column), for frames that have no centre of their own
    trust: Trust

    @classmethod
    def of(
        cls, first: Slices, read: Callable[[Sequence[int]], Slices], frames: Sequence[int], choices: Choices
    ) -> "Position":
        """`first` is the first window of `frames`."""
        calibration = None
        trust: Trust = "unproven"
        if first.trajectory is not None and first.trajectory.ndim == 4:
            pilot = _all_shots(first, first.trajectory)
        elif first.trajectory is None and first.calibration is None and not _all_have_centres(first):
            pilot, trust = _with_a_centre(read, frames)
            block = pilot.kspace[:, :, *central_block(pilot.shape, (_REFERENCE_SIDE,) * 2)]
            calibration = fully_sampled_centre(block, pilot.shape)
        else:
            pilot = _one_of(first, int(np.abs(first.kspace).max((1, 2, 3)).argmax()))
        return cls(next(plan_slices(pilot, choices)), choices, calibration, trust)

    def plan(self, slices: Slices) -> list[Plan]:
        if self.calibration is not None:
            slices = slices._replace(calibration=self.calibration.repeat(len(slices.kspace), 0))
        plans = list(plan_slices(slices, self.choices, like=self.pilot))
        mask = np.any([plan.data.kspace.any(0) for plan in plans], 0)
        return [plan._replace(reference_trust=self.trust, shared_mask=mask) for plan in plans]


def _all_have_centres(slices: Slices) -> bool:
    return all(determines_coils(np.asarray(kspace.any(0))) for kspace in slices.kspace if kspace.any())


def stacked(plans: list[Plan]) -> SliceData:
    """The frames' data with a leading axis. One program runs them, so they must have one structure."""
    frames = [plan.data for plan in plans]
    if (reference := next(filter(None, (data.reference for data in frames)), None)) is not None:
        frames = [
            data._replace(
                reference=data.reference
                or reference._replace(filled_fourier=data.fourier, filled=data.kspace)
            )
            for data in frames
        ]
    return jax.tree.map(lambda *leaves: np.stack(np.broadcast_arrays(*leaves)), *frames)
