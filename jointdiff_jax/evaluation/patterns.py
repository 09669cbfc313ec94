"""Undersample fully sampled slices, on the grid or off it."""

import functools
import re
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import Scan
from jointdiff_jax.io.mask_file import mask_for
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.physics.masks import acceleration
from jointdiff_jax.physics.nufft import NonUniformFourier
from jointdiff_jax.sampling import patterns
from jointdiff_jax.sampling.trajectories import golden_angle_radial, spiral

PAPER_PATTERNS = ("cartesian4", "cartesian4_acl4", "swapped4", "gaussian4", "radial11")
PATTERN_HELP = (
    f"{patterns.PATTERN_HELP}; off the grid, goldenN for N golden-angle spokes or spiralN for N arms"
)
_OFF_GRID = re.compile(r"(golden|spiral)([0-9]{1,6})")
_TRAJECTORIES = {"golden": golden_angle_radial, "spiral": spiral}


@dataclass(frozen=True, kw_only=True, eq=False)
class Sampling:
    """One pattern for one scan."""

    name: str
    mask: np.ndarray  # bool (row, column); off the grid, the points nearest to a sample
    acceleration: float
    trajectory: np.ndarray | None = None  # (shot, sample, 2)
    phase_axis: int = 1

    @property
    def calibration_lines(self) -> int:
        return calibration_width(self.mask if self.phase_axis else self.mask.T)

    def apply(self, kspace: np.ndarray) -> np.ndarray:
        """What the pattern measures of one fully sampled slice (coil, row, column)."""
        if self.trajectory is None:
            return kspace * self.mask
        return np.asarray(self._fourier.forward(jnp.asarray(centred_ifft(kspace))))

    @functools.cached_property
    def _fourier(self) -> NonUniformFourier:
        return NonUniformFourier.along(jnp.asarray(self.trajectory), self.mask.shape)


def check_pattern(name: str) -> None:
    if not patterns.is_pattern(name) and not _OFF_GRID.fullmatch(name):
        raise InputError(f"{name!r} is not a sampling pattern. Use {PATTERN_HELP}.")


def sampling_for(name: str, scan: Scan, *, seed: int = 0, own: np.ndarray | None = None) -> Sampling:
    """On the grid, this is the mask of `jointdiff recon --mask NAME --seed SEED`, or the user's `own`."""
    if own is not None:
        trajectory, mask = None, (masks := mask_for(scan, own))[0]
        if (masks != mask).any():
            raise InputError(f"the mask {name} differs from slice to slice. Give one for all of them.")
    elif match := _OFF_GRID.fullmatch(name):
        trajectory = _TRAJECTORIES[match[1]](int(match[2]), scan.image_shape)
        mask = np.zeros(scan.image_shape, bool)
        nearest = (np.rint(trajectory * mask.shape).astype(int) + np.array(mask.shape) // 2) % mask.shape
        mask[nearest[..., 0], nearest[..., 1]] = True
    else:
        check_pattern(name)
        trajectory, mask = None, mask_for(scan, name, seed=seed)[0]
    factor = float(acceleration(mask, scan.support))
    return Sampling(
        name=name, mask=mask, acceleration=factor, trajectory=trajectory, phase_axis=scan.phase_axis
    )


def calibration_width(mask: np.ndarray) -> int:
    """The number of adjacent columns around the centre that a mask (row, column) keeps whole."""
    columns = np.asarray(mask[mask.any(1)].all(0))  # empty rows are padding
    centre, width = len(columns) // 2, 0
    while width < len(columns) and columns[centre - (width + 1) // 2 :][: width + 1].all():
        width += 1
    return width
