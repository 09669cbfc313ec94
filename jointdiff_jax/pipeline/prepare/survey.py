"""What one slice shows before it is solved: its corrections, its sampling, and the room that it needs."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.foldover import touches_edges
from jointdiff_jax.physics.fourier import centred_fft, offsets_from_centre
from jointdiff_jax.physics.kernels import Lattice, lattice_of
from jointdiff_jax.physics.masks import acceleration_near_centre, central_block, missing_neighbours
from jointdiff_jax.physics.noise import frequencies, outer_noise, visible_noise
from jointdiff_jax.physics.nufft import NonUniformFourier
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.coils import Components, principal_components
from jointdiff_jax.pipeline.prepare.corrections import find_delays, find_echo, with_delays
from jointdiff_jax.pipeline.prepare.ghost import Ghost, find_ghost
from jointdiff_jax.pipeline.prepare.inputs import Slice
from jointdiff_jax.pipeline.prepare.reference import find_shift, moved_back, with_centre
from jointdiff_jax.pipeline.problem import CoilMixing

_CENTRE = 24  # samples a side, whose acceleration sets the number of steps
_NEARLY_ALL = 0.98
SURVEYED = ("missing_neighbours", "acceleration_per_coil", "edge_brightness", "corner_brightness")


class Survey(NamedTuple):
    """Small, since it is kept for every slice of a scan."""

    peak: float
    noise_level: float
    statistics: dict[str, float]  # for the verdict
    touches: tuple[bool, bool]  # whether anatomy reaches the edges, along rows and along columns
    components: Components | None
    echo_offset: tuple[int, int] = (0, 0)
    gradient_delays: tuple[float, ...] = (0.0, 0.0, 0.0)
    mask_varies: tuple[bool, bool] = (False, False)  # along rows, and along columns
    has_centre: bool = True  # of its own, or needs none
    uses_reference: bool = False
    reference_shift: tuple[float, float] = (0.0, 0.0)
    step_factor: int = 1
    lattice: Lattice | None = None
    ghost: Ghost = Ghost()
    line_axes: frozenset[int] = frozenset((0, 1))  # along which its mask could be one of lines


def _magnitude(kspace: np.ndarray) -> np.ndarray:
    """Summed over the coils, one at a time, so that it stays in the cache."""
    total = np.zeros(kspace.shape[1:], np.float32)
    with np.errstate(over="ignore"):
        for coil in kspace:
            total += np.abs(coil)
    return total


def mask_of(kspace: np.ndarray) -> np.ndarray:
    return _magnitude(kspace) > 0


def centred(values: np.ndarray, echo_offset: tuple[int, int]) -> np.ndarray:
    """A turn of the grid changes only the image's phase, so nothing is lost at the edges."""
    return np.roll(values, np.negative(echo_offset), (-2, -1)) if any(echo_offset) else values


def _brightness_at_edges(kspace: np.ndarray) -> dict[str, float]:
    """That of a blurred image over its middle's. It is high if the image is shifted by half its size."""
    centre = kspace[:, *central_block(kspace.shape[1:], (_CENTRE, _CENTRE))]
    rows, columns = offsets_from_centre(centre.shape)
    image = np.linalg.norm(np.fft.ifft2(centre * np.exp(-(rows**2 + columns**2) / 32)), axis=0)
    ratios = [min(line[len(line) // 2] / (line[0] or 1e-300), 1e9) for line in (image.sum(0), image.sum(1))]
    return {"edge_brightness": max(ratios), "corner_brightness": ratios[0] * ratios[1]}


def _line_axes(mask: np.ndarray) -> frozenset[int]:
    """Each line has the same unbroken run of samples, as a partial echo has, but for a few zeros."""
    runs = [np.flatnonzero(mask.any(1 - axis)) for axis in (0, 1)]
    is_lines = mask.sum() >= _NEARLY_ALL * len(runs[0]) * len(runs[1])
    return frozenset(
        1 - axis for axis, run in enumerate(runs) if is_lines and (not len(run) or np.ptp(run) < len(run))
    )


@functools.lru_cache(64)
def _operator(points: bytes, samples: tuple[int, ...], shape: tuple[int, int]) -> NonUniformFourier:
    with jax.enable_x64(False):
        return jax.device_get(
            NonUniformFourier.along(np.frombuffer(points, np.float32).reshape(samples), shape)
        )


def operator_along(
    trajectory: np.ndarray, delays: tuple[float, ...], shape: tuple[int, int]
) -> NonUniformFourier:
    """Slices often share a trajectory, whose weights take long to find."""
    points = with_delays(trajectory, delays) if any(delays) else trajectory
    return _operator(points.tobytes(), points.shape, shape)


@tuned_jit
def _regridded(fourier: NonUniformFourier, samples: np.ndarray) -> jax.Array:
    return centred_fft(fourier.adjoint(fourier.weights * samples))


def survey(
    piece: Slice,
    shape: tuple[int, int],
    options: Options,
    white: CoilMixing | None,
    *,
    is_pilot: bool = True,
    echo_offset: tuple[int, int] | None = None,
    delays: tuple[float, ...] | None = None,
    epi_axis: int | None = None,
) -> Survey:
    """Only a pilot, which stands for all frames under its coils, is searched for what they share.

    `echo_offset` is for a frame whose lines have gaps between them, which do not show the echo. `delays` are
    for one whose gradient delays were found together with others'.
    """
    (kspace, trajectory, calibration, maps, probed, _, share), method = piece, options.asked
    has_reference = share is not None and calibration is not None  # which alone shows that image's coils
    magnitude = _magnitude(kspace)
    if not np.isfinite(peak := float(magnitude.max())):
        raise InputError("k-space holds NaN or infinity; set the samples that were not measured to zero.")
    mask = magnitude > 0 if trajectory is None else np.ones(magnitude.shape, bool)
    samples = kspace.reshape(len(kspace), -1).take(np.flatnonzero(mask), 1)
    components = principal_components(samples, white) if is_pilot and white is not None else None
    statistics, touches = dict.fromkeys(SURVEYED, 0.0), (False, False)

    if probed is not None:
        statistics["missing_neighbours"] = missing_neighbours(probed.centre > 0.25) * (maps is None)
        return Survey(peak, outer_noise(samples, probed.frequencies[mask]), statistics, touches, components)
    if trajectory is not None:
        noise_level = outer_noise(samples, np.linalg.norm(trajectory, axis=-1).ravel())
        if delays is None:
            delays = tuple(find_delays(kspace, trajectory).tolist() if options.finds_delays else [0.0] * 3)
        if is_pilot and method.iterates and not has_reference:
            with jax.enable_x64(False):
                regridded = np.asarray(_regridded(operator_along(trajectory, delays, shape), kspace))
            touches = touches_edges(regridded, noise_level)
        return Survey(
            peak,
            noise_level,
            statistics,
            touches,
            components,
            gradient_delays=delays,
            uses_reference=has_reference,
        )

    if share is not None:
        echo_offset = 0, 0
    elif echo_offset is None or not missing_neighbours(mask):
        echo_offset = (
            find_echo(magnitude) if options.corrects and options.centre_echo and method.iterates else (0, 0)
        )
    noise_level = outer_noise(samples, centred(frequencies(shape), (-echo_offset[0], -echo_offset[1]))[mask])
    kspace, mask = centred(kspace, echo_offset), centred(mask, echo_offset)
    if options.denoise and len(kspace) == 1:  # this level then sets how much is removed
        noise_level = visible_noise(kspace, mask)
    ghost = find_ghost(kspace, mask, epi_axis) if peak and not (options.is_bare or share) else Ghost()
    ghost = ghost._replace(is_sure=ghost.is_sure and options.mends)
    kspace, filled, shift = ghost.removed(kspace), None, (0.0, 0.0)
    if calibration is not None and has_reference:
        filled = np.zeros_like(kspace)
        filled[central_block(filled.shape, calibration.shape)] = calibration * (peak / len(kspace))
    elif calibration is not None and method.iterates and not method.is_supervised:
        shift = find_shift(kspace, mask, calibration) if is_pilot and options.corrects else shift
        filled = with_centre(kspace, mask, moved_back(calibration, shift))
    known, known_mask = (kspace, mask) if filled is None else (filled, mask_of(filled))
    statistics["missing_neighbours"] = missing_neighbours(known_mask)
    statistics["acceleration_per_coil"] = min((acceleration_near_centre(mask, 12) + 0.5) / len(kspace), 1e9)
    if not statistics["missing_neighbours"]:
        statistics |= _brightness_at_edges(known)
    if maps is not None:  # the centre need not show the coils, and a second set says where anatomy folds in
        statistics["missing_neighbours"] = 0
        down, across = central_block(shape, (shape[0] // 2, shape[1] // 2))  # a corner is on both edges
        touches = bool(maps[1:, :, [0, -1], across].any()), bool(maps[1:, :, down, [0, -1]].any())
    elif is_pilot and options.is_fast:
        touches = touches_edges(known, noise_level)
    known_mask = mask if has_reference else known_mask
    parts = (mask, known_mask, *(() if share is None else share.overlaps))
    rows, columns = (any((part != part.take([0], axis)).any() for part in parts) for axis in (0, 1))
    return Survey(
        peak,
        noise_level,
        statistics,
        touches,
        components,
        echo_offset,
        mask_varies=(rows, columns),
        has_centre=maps is not None or not (peak and missing_neighbours(mask)),
        uses_reference=filled is not None,
        reference_shift=shift,
        # Where the centre has gaps, coils and image can trade shading, and they settle slowly.
        step_factor=round(min(acceleration_near_centre(known_mask, _CENTRE), 1e6)) if peak else 1,
        lattice=None if options.is_bare or options.denoise or share or piece.field else lattice_of(mask),
        ghost=ghost,
        line_axes=frozenset() if share or piece.field else _line_axes(mask),
    )
