"""Whether a slice's image can be trusted and, if not, the likely cause. docs/method.md explains each test."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jointdiff_jax.errors import DataFitWarning
from jointdiff_jax.io.selection import spell_slices
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.masks import (
    acceleration_near_centre,
    central_block,
    determines_coils,
    distance_to_samples,
)
from jointdiff_jax.physics.noise import offsets_from_centre
from jointdiff_jax.pipeline.prepare.planning import Plan
from jointdiff_jax.pipeline.stages import SliceResult
from jointdiff_jax.samplers.fast import FastSettings

CAUSES = {
    "sampling": "the centre of k-space is sampled too sparsely to determine the coils, so aliasing may "
    "remain. Give the reference scan with --calibration, or measure 4 or more adjacent centre lines",
    "coils": "there are too few coils for lines this far apart with none at the centre, so aliasing may "
    "remain. Measure centre lines in the scan itself, or lower the acceleration",
    "frames": "no frame has a k-space centre, and they differ too much, or repeat their lines too seldom, "
    "for their mean to stand in for one, so aliasing may remain. Give a reference scan with --calibration, "
    "or measure centre lines in one frame",
    "shift": "the object seems shifted by half the field of view, as after fftshift(fft2(image)). "
    "Use fftshift(fft2(ifftshift(image))), or negate every second line",
    "lines": "lines disagree in phase, so expect ghosts. Look for motion, flow or uncorrected echoes, "
    "and correct or drop those lines",
    "residual": "the model does not explain the data. Look for motion, spikes, a reference scan that does "
    "not match, or wrongly read axes or trajectories",
    "shading": "much of the signal lies in gaps near the centre of k-space, so dark or bright patches may "
    "be false, or aliasing remain. Measure more centre lines, or give a reference scan with --calibration",
    "method": "this method may be no better than zero filling here: the real image of paper cannot hold all "
    "phase, and varnet knows only the sampling of its training. Use the method fast",
}

_POOR_FIT = 1.8  # residual over noise
_NOTICEABLE, _HOPELESS = 0.08, 0.5  # residual over data
_NOISE_BAND = (0.1, 0.2)  # cycles per pixel: past most of the signal, and before a filter sets in
_RING = (3, 12)  # samples from the centre: far above the noise, yet too many for the model to bend to
# Residual beyond the noise, over the data. Wrong coils from a reference unfold regular lines wrongly while
# leaving little more than 0.04, where sound scans reach 0.02.
_RING_WRONG, _RING_WRONG_WITH_REFERENCE = 0.15, 0.033
_LINES, _BEYOND_CHANCE = 33, 2.5
_LINE_PHASE = 0.0125  # radians: the model absorbs nine tenths of such errors, and sound scans reach 0.009
# Signal at the image's edge over that in its middle. A trunk that fills the view reaches 3 along one axis.
_SHIFTED_ONCE, _SHIFTED_TWICE = 4.0, 2.5
_BROAD, _WIDEST_GAP, _FAR_FROM_SAMPLES = 6, 4, 0.85  # all in samples
_MANY_FRAMES = 0.25  # a share: fewer may have spikes or motion of their own
_BETTER = 10 ** (-0.5 / 20)


class Verdict(NamedTuple):
    data_fit: float
    noise_level: float
    cause: str  # a key of CAUSES, or "" for a sound slice


def _is_shifted(kspace: np.ndarray) -> bool:
    """Whether a blurred image is bright at the edges and dark in the middle, along one axis or both."""
    centre = kspace[:, *central_block(kspace.shape[1:], (24, 24))]
    rows, columns = offsets_from_centre(centre.shape)
    image = np.linalg.norm(
        np.fft.ifft2(centre.astype(complex) * np.exp(-(rows**2 + columns**2) / 32)), axis=0
    )
    ratios = [line[len(line) // 2] / (line[0] or 1e-300) for line in (image.sum(0), image.sum(1))]
    return max(ratios) > _SHIFTED_ONCE or ratios[0] * ratios[1] > _SHIFTED_TWICE


def _line_phase(kspace: np.ndarray, residual: np.ndarray) -> float:
    """The RMS phase between data and model of the central rows or columns, beyond what noise explains."""
    block = central_block(kspace.shape[1:], (_LINES, _LINES))
    left = residual[:, *block].astype(complex)
    model = kspace[:, *block] - left
    products = left * model.conj()
    found = [0.0]
    for axes in ((0, 1), (0, 2)):
        power = (np.abs(model) ** 2).sum(axes)
        if (lines := power > 0).any():
            squares = (products.imag.sum(axes)[lines] / power[lines]) ** 2
            by_chance = (np.abs(products) ** 2).sum(axes)[lines] / (2 * power[lines] ** 2)
            found.append(np.mean(squares - _BEYOND_CHANCE * by_chance))
    return max(found) ** 0.5


def _reach_into_gaps(spectrum: np.ndarray, mask: np.ndarray) -> float:
    """The distance from a place's own spectrum to measured samples, in the anatomy's worst twentieth."""
    distance = distance_to_samples(mask[central_block(mask.shape, spectrum.shape[1:])], _WIDEST_GAP)
    if not distance.any():
        return 0.0
    rows, columns = offsets_from_centre(spectrum.shape)
    spectrum = spectrum.astype(complex) * np.exp(-(rows**2 + columns**2) / (2 * _BROAD**2))
    whole, far = (np.linalg.norm(np.fft.ifft2(own), axis=0) for own in (spectrum, spectrum * distance))
    inside = whole > 0.25 * np.percentile(whole, 99)
    return float(np.percentile(far[inside] / whole[inside], 95)) if inside.any() else 0.0


def _residual_cause(result: SliceResult, data_fit: float) -> str:
    is_poor = (data_fit > _POOR_FIT and result.unexplained > _NOTICEABLE) or result.unexplained > _HOPELESS
    return "residual" if is_poor else ""


def judge(plan: Plan, result: SliceResult, spectrum: np.ndarray) -> Verdict:
    """`spectrum` is the `central_spectrum` of the completed coil images."""
    data, noise_level = plan.data, float(plan.data.noise_level)
    kspace, residual = np.asarray(data.kspace), np.asarray(result.residual)
    if not noise_level:
        return Verdict(0.0, 0.0, "")
    if not isinstance(data.fourier, CartesianFourier):
        data_fit = float(result.misfit) / noise_level
        return Verdict(data_fit, noise_level, _residual_cause(result, data_fit))

    mask = np.asarray(kspace.any(0))
    with_centre = kspace if data.reference is None else np.asarray(data.reference.filled)
    is_determined = determines_coils(np.asarray(with_centre.any(0)))
    is_shifted = is_determined and _is_shifted(with_centre)
    if not plan.settings.steps:  # zero filling is what it is
        return Verdict(0.0, noise_level, "shift" if is_shifted else "")

    rows, columns = offsets_from_centre(mask.shape)
    frequency, radius = np.hypot(rows / len(mask), columns / len(mask.T)), np.hypot(rows, columns)
    band, ring = (
        mask & (low < at) & (at < high) for at, (low, high) in ((frequency, _NOISE_BAND), (radius, _RING))
    )
    left_in_band, left_in_ring, in_ring = (
        (np.abs(values[:, part]).astype(float) ** 2).mean(0)
        for values, part in ((residual, band), (residual, ring), (kspace, ring))
    )
    # A k-space filter empties the outermost samples, which otherwise show the noise best.
    noise_power = float(np.median(left_in_band)) if band.any() else 0.0
    if result.unexplained < 2 * _NOTICEABLE:  # a larger residual is not to be taken for noise
        noise_level = max(noise_level, noise_power**0.5)
    data_fit = float(result.misfit) / noise_level
    excess = np.sqrt(max((left_in_ring - 1.1 * noise_power).sum(), 0) / (in_ring.sum() or 1))

    is_fast = isinstance(plan.settings, FastSettings)  # the other methods fit sound scans less closely
    if not is_determined:
        cause = "sampling"
    elif data.reference is not None and acceleration_near_centre(mask, 12) > len(kspace) - 0.5:
        cause = "coils"
    elif plan.reference_trust == "ghosted":
        cause = "frames"
    elif is_shifted:
        cause = "shift"
    elif excess > _HOPELESS or _residual_cause(result, data_fit):
        cause = "residual"
    elif len(kspace) > 1 and _line_phase(kspace, residual) > _LINE_PHASE * (1 if is_fast else 2):
        cause = "lines"
    else:
        may_mismatch = data.reference is not None and plan.reference_trust == "unproven"
        most = _RING_WRONG_WITH_REFERENCE if is_fast and may_mismatch else _RING_WRONG
        cause = "residual" if excess > most else ""
    if not cause and data.reference is None:
        seen = mask if plan.shared_mask is None else plan.shared_mask
        cause = "shading" if _reach_into_gaps(spectrum, seen) > _FAR_FROM_SAMPLES else ""
    return Verdict(data_fit, noise_level, cause)


def doubt_about_coils(plans: Sequence[Plan], causes: np.ndarray) -> str:
    """The cause that holds for all frames under one set of coils, or "". Wrong coils show in only some."""
    has_reference = any(plan.data.reference is not None for plan in plans)
    if has_reference and np.mean(causes == "residual") >= _MANY_FRAMES:
        return "residual"
    return "shading" if "shading" in causes else ""


def beats_zero_filling(image: np.ndarray, zero_filled: np.ndarray, second_opinion: np.ndarray) -> bool:
    """Judged by another method's image, for one that fits the data however wrong it is between them."""
    own, plain, whole = (np.linalg.norm(x - second_opinion.astype(float)) for x in (image, zero_filled, 0))
    return bool(own <= max(_BETTER * plain, 0.01 * whole))


def warn_of(causes: Sequence[str], numbers: Sequence[int], *, stacklevel: int) -> None:
    """One warning for each cause, which names its slices by their `numbers`."""
    for cause, words in CAUSES.items():
        if slices := [number for number, own in zip(numbers, causes, strict=True) if own == cause]:
            message = f"do not trust slice{'s' * (len(slices) > 1)} {spell_slices(slices)}: {words}."
            warnings.warn(message, DataFitWarning, stacklevel=stacklevel + 1)
