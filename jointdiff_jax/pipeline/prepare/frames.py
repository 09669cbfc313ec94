"""What is decided once for all frames at one position."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jointdiff_jax.physics.masks import central_block, determines_coils
from jointdiff_jax.pipeline.prepare.inputs import Slices, fully_sampled_centre
from jointdiff_jax.pipeline.prepare.planning import Choices, Plan, plan_slices
from jointdiff_jax.pipeline.stages import SliceData

LONGEST_WINDOW = 20
_REFERENCE_SIDE = 32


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


def _with_a_centre(read: Callable[[Sequence[int]], Slices], frames: Sequence[int]) -> Slices:
    """The first frame that determines the coils, or else the mean over time of each sample."""
    total, count = np.zeros(()), np.zeros(())
    for frame in frames:
        slices = read([frame])
        if determines_coils(mask := np.asarray(slices.kspace[0].any(0))):
            return slices
        total, count = total + slices.kspace, count + mask
    return slices._replace(kspace=(total / np.maximum(count, 1)).astype(np.complex64))


class Position(NamedTuple):
    pilot: Plan  # of one slice that stands for all frames: their compression, margins and matrix
    choices: Choices
    calibration: np.ndarray | None  # (coil, row, column), for frames that have no centre of their own

    @classmethod
    def of(
        cls, first: Slices, read: Callable[[Sequence[int]], Slices], frames: Sequence[int], choices: Choices
    ) -> "Position":
        """`first` is the first window of `frames`."""
        calibration = None
        if first.trajectory is not None and first.trajectory.ndim == 4:
            pilot = _all_shots(first, first.trajectory)
        elif first.trajectory is None and first.calibration is None and not _all_have_centres(first):
            pilot = _with_a_centre(read, frames)
            block = pilot.kspace[:, :, *central_block(pilot.shape, (_REFERENCE_SIDE,) * 2)]
            calibration = fully_sampled_centre(block, pilot.shape)
        else:
            pilot = _one_of(first, int(np.abs(first.kspace).max((1, 2, 3)).argmax()))
        return cls(next(plan_slices(pilot, choices)), choices, calibration)

    def plan(self, slices: Slices) -> list[Plan]:
        if self.calibration is not None:
            slices = slices._replace(calibration=self.calibration.repeat(len(slices.kspace), 0))
        plans = plan_slices(slices, self.choices, like=self.pilot)
        return [plan._replace(is_own_reference=self.calibration is not None) for plan in plans]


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
