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
_MANY_FRAMES = 0.25  # a share: fewer may have spikes or motion of their own


class Symptoms(NamedTuple):
    """What decides which checks apply to a frame."""

    method: Method
    statistics: Mapping[str, Array]
    has_reference: Array
    is_cartesian: bool


class Check(NamedTuple):
    cause: str
    statistic: str  # one that a scan does not have is zero
    bound: float
    applies: Callable[[Symptoms], Array | bool] = lambda case: case.method.iterates


def _is_far_beyond_noise(case: Symptoms) -> Array:
    """Off the grid, flow and off-resonance leave more in sound scans."""
    return case.method.iterates & (case.is_cartesian | (case.statistics["data_fit"] > 2.5))


# Signs of a flaw in the samples. Under 1 in 100 sound simulated slices shows even a faint one, as
# scripts/train_critic.py prints. Real scans raised the bounds on lines, and those off the grid.
SIGNS = (
    Check("residual", "beyond_noise", 0.04, _is_far_beyond_noise),
    Check("residual", "beyond_noise", 0.25),
    Check("lines", "line_phase", 0.027),
    Check("lines", "displacement", 0.1),
    Check("residual", "spikes", 0.2),
    Check("residual", "ring_beyond_noise", 0.049),
    Check("lines", "line_excess", 0.09),
)
SPIKES_TO_MEND = 0.02
_FAINT = 0.4  # of a bound on lines: that sets off mending, and is the cause of what the critic doubts
_OTHER_METHODS = 2.0  # fit a sound scan less closely than fast does
# The first check whose statistic exceeds its bound gives the cause.
CHECKS = (
    Check("diverged", "not_finite", 0, lambda case: True),
    Check("sampling", "missing_neighbours", 0),
    Check("coils", "acceleration_per_coil", 1, lambda case: case.has_reference),
    Check("frames", "mean_error", 0.33),
    # Without repeats a still image with ghosts fits the data too, so not even the residual would tell.
    Check("frames", "unrepeated", 0.499),
    Check("shift", "edge_brightness", 4.0, lambda case: True),
    Check("shift", "corner_brightness", 2.5, lambda case: True),
    Check("residual", "reference_shift", 0.099),  # the search ends there
    *SIGNS,
    Check("lines", "dropped", 0.25),
    Check("lines", "turned", 0.7),  # radians RMS: from so far off, mending may settle on a wrong image
    Check("lines", "unmended_ghost", 0.05),
    Check("method", "second_opinion", 1),
    Check("shading", "false_structure", 0),
)
STATISTICS = (
    *dict.fromkeys(check.statistic for check in CHECKS),
    "unexplained",
    "data_fit",
    "ring_residual",
    "ghost",
)


def _exceeds(case: Symptoms, check: Check, faint_will_do: Array | bool) -> Array:
    share: Array | float = 1.0
    if check in SIGNS and check.cause == "lines":
        share = jnp.where(faint_will_do, _FAINT, 1)
    elif check in SIGNS and not isinstance(case.method, FastSettings):
        share = _OTHER_METHODS
    return check.applies(case) & (case.statistics[check.statistic] > share * check.bound)


def judge(case: Symptoms) -> jax.Array:
    """The number of a frame's cause, or 0."""
    verdict, is_doubted = jnp.zeros((), jnp.int32), case.statistics["false_structure"] > 0
    for check in reversed(CHECKS):
        # A wrong reference leaves the same signs as motion does, and the words for the residual name both.
        cause = jnp.where(case.has_reference & (check in SIGNS), _NUMBERS["residual"], _NUMBERS[check.cause])
        verdict = jnp.where(_exceeds(case, check, is_doubted), cause, verdict)
    return verdict


def suspects_lines(case: Symptoms) -> jax.Array:
    found = [
        _exceeds(case, check, True) for check in SIGNS if check.statistic not in ("spikes", "displacement")
    ]
    return jnp.stack([*found, case.statistics["ghost"] > 0]).any(0)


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
