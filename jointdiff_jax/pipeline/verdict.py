"""Whether an image can be trusted and, if not, the likely cause: a table of statistics and their bounds."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.errors import DataFitWarning
from jointdiff_jax.io.selection import spell_slices
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.samplers.method import Method

CAUSES = {
    "diverged": "the image is not finite. Check the prior or the weights, and any settings that you changed",
    "sampling": "the centre of k-space is sampled too sparsely to determine the coils, so aliasing may "
    "remain. Give the reference scan with --calibration, or measure 4 or more adjacent centre lines",
    "coils": "there are too few coils for lines this far apart with none at the centre, so aliasing may "
    "remain. Measure centre lines in the scan itself, or lower the acceleration",
    "frames": "no frame has a k-space centre, and they differ too much, or repeat their lines too seldom, "
    "for their mean to stand in for one, so aliasing may remain. Give a reference scan with --calibration, "
    "or measure centre lines in one frame",
    "shift": "the object seems shifted by half the field of view, as after fftshift(fft2(image)). "
    "Pass --shift with rows, columns or both, or use fftshift(fft2(ifftshift(image)))",
    "lines": "lines disagree, so expect ghosts or doubled edges. This is motion, flow or uncorrected echoes "
    "that mending could not undo, or was not asked to. Use the method fast with mending, or scan again",
    "residual": "the model does not explain the data. Look for motion, spikes, a reference scan that does "
    "not match, wrongly read axes or trajectories, or too few --steps",
    "shading": "a false spot or patch is likely. Look at the preview's red outline and at the error bar, "
    "and measure more lines, most of all near the centre of k-space",
    "method": "this method may be no better than zero filling here: the real image of paper cannot hold all "
    "phase, and varnet knows only the sampling of its training. Use the method fast",
}

_NUMBERS = {cause: number for number, cause in enumerate(["", *CAUSES])}
NOTICEABLE = 0.08  # residual over data
_MANY_FRAMES = 0.25  # a share: fewer may have spikes or motion of their own


class Symptoms(NamedTuple):
    """What decides which checks apply to a frame."""

    method: Method
    statistics: Mapping[str, Array]
    has_reference: Array
    may_mismatch: Array
    is_cartesian: bool

    @property
    def fits_closely(self) -> bool:
        """A sound scan then leaves little residual, so the checks can be stricter."""
        return isinstance(self.method, FastSettings)

    @property
    def is_noticeable(self) -> Array:
        return self.statistics["unexplained"] > NOTICEABLE

    @property
    def noise_share(self) -> Array:
        """The noise's norm over the data's: near 1 in a slice of air."""
        return self.statistics["unexplained"] / jnp.maximum(self.statistics["data_fit"], 1e-9)

    @property
    def is_ring_above_noise(self) -> Array:
        """A prior smooths away weak signal, so a noisy slice leaves some of that in its residual."""
        return self.statistics["ring_residual"] > 0.6 * self.noise_share


class Check(NamedTuple):
    cause: str
    statistic: str  # one that a scan does not have is zero
    bound: float
    applies: Callable[[Symptoms], Array | bool] = lambda case: case.method.iterates


# The first check whose statistic exceeds its bound gives the cause.
CHECKS = (
    Check("diverged", "not_finite", 0, lambda case: True),
    Check("sampling", "missing_neighbours", 0),
    Check("coils", "acceleration_per_coil", 1, lambda case: case.has_reference),
    Check("frames", "mean_error", 0.33),
    # Without repeats a still image with ghosts fits the data too, so not even the residual would tell.
    Check("frames", "unrepeated", 0.499),
    # A trunk that fills the view reaches 3 along one axis.
    Check("shift", "edge_brightness", 4.0, lambda case: True),
    Check("shift", "corner_brightness", 2.5, lambda case: True),
    Check("residual", "reference_shift", 0.099),  # the search ends there
    Check("residual", "unexplained", 0.5, lambda case: case.statistics["data_fit"] > 1.4),
    Check("residual", "unexplained", 0.3, lambda case: case.statistics["data_fit"] > 1.8),
    Check("residual", "ring_residual", 0.5, lambda case: case.is_ring_above_noise),
    Check("residual", "data_fit", 1.8, lambda case: case.is_noticeable & case.is_cartesian),
    # Off the grid, flow and off-resonance leave more: sound scans of hearts reach 2.05.
    Check("residual", "data_fit", 2.5, lambda case: case.is_noticeable),
    # The model absorbs nine tenths of such errors, and sound scans reach 0.009.
    Check("lines", "line_phase", 0.012, lambda case: case.fits_closely),
    Check("lines", "line_phase", 0.024),
    Check("lines", "dropped", 0.25),
    Check("lines", "turned", 0.7),  # radians RMS: from so far off, mending may settle on a wrong image
    Check("lines", "displacement", 0.1),  # 1 in 100 sound simulated scans reaches half of that
    Check("lines", "unmended_ghost", 0.05),
    Check("residual", "spikes", 0.2),
    Check("residual", "ring_residual", 0.15, lambda case: case.is_ring_above_noise),
    # Wrong coils unfold regular lines wrongly while leaving little more than 0.04; sound scans reach 0.02.
    Check("residual", "ring_residual", 0.033, lambda case: case.fits_closely & case.may_mismatch),
    Check("residual", "ring_residual", 0.05, lambda case: case.fits_closely & ~case.is_noticeable),
    Check("lines", "line_excess", 0.07),  # sound scans reach 0.012, and a wrong reference far more
    Check("method", "second_opinion", 1),
    Check("shading", "false_structure", 0),
)
# Mending is tried for these, and for fainter signs than mark a slice.
SPIKES_TO_MEND = 0.02
_IN_LINES = (
    *(
        check
        for check in CHECKS
        if check.statistic in ("unexplained", "data_fit", "ring_residual", "line_phase")
    ),
    Check("lines", "line_excess", 0.035),
    Check("lines", "ghost", 0),
)
STATISTICS = tuple(dict.fromkeys(check.statistic for check in (*CHECKS, *_IN_LINES)))


def judge(case: Symptoms) -> jax.Array:
    """The number of a frame's cause, or 0."""
    verdict = jnp.zeros((), jnp.int32)
    for cause, statistic, bound, applies in reversed(CHECKS):
        verdict = jnp.where(applies(case) & (case.statistics[statistic] > bound), _NUMBERS[cause], verdict)
    return verdict


def suspects_lines(case: Symptoms, steps: Array | int) -> jax.Array:
    """One or two steps leave a residual near the centre by themselves, which no mending would lower."""
    found = [
        applies(case) & (case.statistics[name] > bound) & (name != "ring_residual" or steps > 2)
        for _, name, bound, applies in _IN_LINES
    ]
    return jnp.stack(found).any(0)


def judge_shared_coils(verdicts: jax.Array, has_reference: Array) -> jax.Array:
    """The cause that holds for all frames under one set of coils, or 0. Wrong coils show in only some."""
    is_mismatched = has_reference & (jnp.mean(verdicts == _NUMBERS["residual"]) >= _MANY_FRAMES)
    return jnp.int32(is_mismatched * _NUMBERS["residual"])


def with_shared_cause(verdicts: jax.Array, on_coils: jax.Array) -> jax.Array:
    """A frame's own cause comes first, except that a wrong reference explains flaws in lines and shading."""
    is_explained = jnp.isin(verdicts, np.array([0, _NUMBERS["lines"], _NUMBERS["shading"]]))
    return jnp.where(is_explained & (on_coils > 0), on_coils, verdicts)


def cause_names(verdicts: Array) -> np.ndarray:
    return np.array(list(_NUMBERS), "U16")[np.asarray(verdicts), ...]


def warn_of(causes: Sequence[str], numbers: Sequence[int], *, stacklevel: int) -> None:
    """One warning for each cause, which names its slices by their `numbers`."""
    for cause, words in CAUSES.items():
        if slices := [number for number, found in zip(numbers, causes, strict=True) if found == cause]:
            message = f"do not trust slice{'s' * (len(slices) > 1)} {spell_slices(slices)}: {words}."
            warnings.warn(message, DataFitWarning, stacklevel=stacklevel + 1)
