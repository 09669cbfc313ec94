"""Where a scan's pixels lie in the patient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_TOLERANCE_MM = 0.05


@dataclass(frozen=True, eq=False)
class Geometry:
    """Millimetres in DICOM's patient axes (LPS). Orientation and position are None when unknown."""

    voxel_size: tuple[float, float, float]  # between rows, between columns, slice thickness
    # ([slice,] 3, 3): unit vectors of rising row, rising column, the normal. Parallel slices share them.
    directions: np.ndarray | None = None
    corners: np.ndarray | None = None  # (slice, 3): the centre of each slice's first pixel

    @classmethod
    def placed(
        cls, voxel_size: tuple[float, float, float], planes: np.ndarray, corners: np.ndarray
    ) -> "Geometry":
        return cls(voxel_size, planes[0] if np.allclose(planes, planes[0], atol=1e-3) else planes, corners)

    @property
    def planes(self) -> np.ndarray:
        """(slice, 3, 3): the directions of each slice, which must be known."""
        return np.broadcast_to(np.asarray(self.directions), (len(np.asarray(self.corners)), 3, 3))

    def part(self, numbers: Sequence[int], first_pixel: tuple[int, int] = (0, 0)) -> "Geometry":
        """That of these slices, cropped to start at `first_pixel`."""
        if self.corners is None:
            return self
        planes = self.planes[list(numbers)]
        shifts = np.multiply(first_pixel, self.voxel_size[:2]) @ planes[:, :2]
        return self.placed(self.voxel_size, planes, self.corners[list(numbers)] + shifts)

    def affine(
        self, numbers: Sequence[int] | None = None, first_pixel: tuple[int, int] = (0, 0)
    ) -> np.ndarray | None:
        """(4, 4) from (row, column, slice) to LPS for these slices or all, cropped to start at `first_pixel`.

        None unless the slices form one evenly spaced stack, or repeats of it.
        """
        if self.directions is None or self.corners is None or self.directions.ndim > 2:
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
        if self.directions is None or self.corners is None or self.directions.ndim > 2:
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
        return len(numbers) if self.corners is None else period_of(self.corners[list(numbers)])


def period_of(places: np.ndarray) -> int:
    """The length of the shortest part of `places` whose repeats make the whole."""
    lengths = (length for length in range(1, len(places) + 1) if len(places) % length == 0)
    return next(n for n in lengths if np.allclose(places[n:], places[:-n], rtol=0, atol=_TOLERANCE_MM))
