"""Where a scan's pixels lie in the patient."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

_TOLERANCE_MM = 0.05


@dataclass(frozen=True, eq=False)
class Geometry:
    """Millimetres in DICOM's patient axes (LPS). Orientation and position are None when unknown."""

    voxel_size: tuple[float, float, float]  # between rows, between columns, slice thickness
    directions: np.ndarray | None = None  # (3, 3): unit vectors of rising row, rising column, the normal
    corners: np.ndarray | None = None  # (slice, 3): the centre of each slice's first pixel

    def part(self, numbers: Sequence[int], first_pixel: tuple[int, int]) -> "Geometry":
        """That of these slices, cropped to start at `first_pixel`."""
        if self.directions is None or self.corners is None:
            return self
        shift = np.multiply(first_pixel, self.voxel_size[:2]) @ self.directions[:2]
        return replace(self, corners=self.corners[list(numbers)] + shift)

    def affine(
        self, numbers: Sequence[int] | None = None, first_pixel: tuple[int, int] = (0, 0)
    ) -> np.ndarray | None:
        """(4, 4) from (row, column, slice) to LPS for these slices or all, cropped to start at `first_pixel`.

        None unless the slices form one evenly spaced stack, or repeats of it.
        """
        if self.directions is None or self.corners is None:
            return None
        numbers = range(len(self.corners)) if numbers is None else numbers
        corners = self.corners[list(numbers)][: self.slices_per_volume(numbers)]
        steps = self.directions * np.array(self.voxel_size)[:, None]
        if len(corners) > 1:
            steps[2] = (corners[-1] - corners[0]) / (len(corners) - 1)
            even = np.allclose(np.diff(corners, axis=0), steps[2], atol=_TOLERANCE_MM)
            if not even or abs(steps[2] @ self.directions[2]) < _TOLERANCE_MM:
                return None
        affine = np.eye(4)
        affine[:3, :3] = steps.T
        affine[:3, 3] = corners[0] + np.array(first_pixel) @ steps[:2]
        return affine

    def slab_offsets(self, numbers: Sequence[int]) -> np.ndarray:
        """(slab,): by how many columns each slab of a volume lies beside the first; [0] for a plain stack.

        The slices of 3D data run along the readout, so that slabs meet along the columns.
        """
        if self.directions is None or self.corners is None:
            return np.zeros(1)
        corners = self.corners[list(numbers)][: self.slices_per_volume(numbers)]
        places = (corners - corners[0]) @ self.directions.T
        slabs = np.count_nonzero(np.abs(places[:, 2]) < _TOLERANCE_MM)
        if len(places) % slabs:
            return np.zeros(1)
        moves = places.reshape(slabs, -1, 3) - places[: len(places) // slabs]
        is_sideways = np.allclose(moves, moves[:, :1] * [0, 1, 0], atol=_TOLERANCE_MM)
        return moves[:, 0, 1] / self.voxel_size[1] if is_sideways else np.zeros(1)

    def slices_per_volume(self, numbers: Sequence[int]) -> int:
        """After how many of these slices the same positions come again (repetitions, echoes)."""
        if self.corners is not None:
            corners = self.corners[list(numbers)]
            for period in range(1, len(numbers)):
                whole = len(numbers) % period == 0
                if whole and np.allclose(corners[period:], corners[:-period], atol=_TOLERANCE_MM):
                    return period
        return len(numbers)
