"""What is decided for each slice on the host, from that slice alone, before a sampler is compiled."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.foldover import touches_edges
from jointdiff_jax.physics.fourier import CartesianFourier, centred_fft
from jointdiff_jax.physics.kernels import predict
from jointdiff_jax.physics.masks import acceleration_near_centre, central_block, determines_coils, line_steps
from jointdiff_jax.physics.noise import estimate_noise, offsets_from_centre, outer_noise
from jointdiff_jax.physics.nufft import NonUniformFourier
from jointdiff_jax.pipeline.methods import MethodSettings
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.coils import CoilMixing, compression, whitening
from jointdiff_jax.pipeline.prepare.corrections import find_delays, find_echo, with_delays
from jointdiff_jax.pipeline.prepare.inputs import Slices
from jointdiff_jax.pipeline.stages import Reference, SliceData
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.samplers.varnet import VarNetSettings

_FIXED_VIRTUAL_COILS = 16
_CENTRE = 24  # samples a side, whose acceleration sets the number of steps
_FILLED = 6  # samples on each side of the centre that a reference scan predicts
# A reference that may mismatch; one made of the series' own frames; or their mean, if it may have ghosts.
Trust = Literal["unproven", "own", "ghosted"]


class Plan(NamedTuple):
    data: SliceData
    settings: MethodSettings
    echo_offset: tuple[int, int] = (0, 0)  # by which the data were moved back to the centre
    gradient_delays: tuple[float, ...] = (0.0, 0.0, 0.0)
    reference_trust: Trust = "unproven"
    shared_mask: np.ndarray | None = None  # (row, column): what any frame under the same coils measured


class Choices(NamedTuple):
    """What the user asked for, for all slices."""

    settings: MethodSettings
    chosen: Collection[str]  # the settings that are the user's own, and stay
    white: CoilMixing
    virtual_coils: int | None
    centre_echo: bool
    correct_delays: bool

    @classmethod
    def of(cls, options: Options, noise: ArrayLike | None, coils: int) -> "Choices":
        white = whitening(None if options.is_bare else noise, coils)
        virtual_coils = options.virtual_coils or (coils if options.is_bare else None)
        return cls(
            options.settings,
            options.chosen,
            white,
            virtual_coils,
            options.centre_echo,
            options.correct_delays,
        )


def _as_lines(mask: np.ndarray) -> np.ndarray:
    """A mask of whole lines as (1, column) or (row, 1), which halves the cost of its operator."""
    return next(line for line in (mask[:1], mask[:, :1], mask) if (mask == line).all())


def _without_idle_margins(
    settings: FastSettings, kspace: np.ndarray, chosen: Collection[str]
) -> FastSettings:
    touching = dict(zip(("row_margin", "column_margin"), touches_edges(kspace), strict=True))
    idle: dict[str, Any] = {name: 0.0 for name in touching if not touching[name] and name not in chosen}
    return dataclasses.replace(settings, **idle)


def _with_enough_steps(settings: FastSettings, mask: np.ndarray) -> FastSettings:
    """Where the centre has gaps, coils and image can trade shading, and they settle slowly."""
    factor = round(acceleration_near_centre(mask, _CENTRE), 0) if mask.any() else 1
    steps = max(settings.steps, int(min(factor * settings.steps, settings.most_steps)))
    return dataclasses.replace(settings, steps=steps)


@jax.jit
def _regridded(fourier: NonUniformFourier, samples: np.ndarray) -> jax.Array:
    return centred_fft(fourier.adjoint(fourier.weights * samples))


def _wide_enough(
    operator_for: Callable[[tuple[int, int]], NonUniformFourier], shape: tuple[int, int], samples: np.ndarray
) -> NonUniformFourier:
    """Anatomy beyond the matrix streaks across the image, unless the model is about 1.5 times as wide."""
    touching = touches_edges(np.asarray(_regridded(operator_for(shape), samples)))
    rows, columns = (
        32 * -(-3 * size // 64) if touches else size for size, touches in zip(shape, touching, strict=True)
    )
    return operator_for((rows, columns))


def _mixing(samples: np.ndarray, choices: Choices) -> CoilMixing:
    # Only the fast method gains enough from a program for each coil count, and for each kind of mask.
    fixed = None if isinstance(choices.settings, FastSettings) else _FIXED_VIRTUAL_COILS
    return compression(samples, choices.white, choices.virtual_coils or fixed)


def _operator(mask: np.ndarray, choices: Choices) -> CartesianFourier:
    return CartesianFourier(
        _as_lines(mask) if isinstance(choices.settings, FastSettings | VarNetSettings) else mask
    )


def _reference(
    kspace: np.ndarray, mask: np.ndarray, calibration: np.ndarray, choices: Choices
) -> Reference | None:
    """None if the slice has a centre of its own, which no motion can have set apart from it."""
    wanted = np.ones(mask.shape, bool)
    for axis, offsets in enumerate(offsets_from_centre(mask.shape)):
        is_readout = (line_steps(mask, axis) == 1).mean() > 0.99
        whole_lines = is_readout and mask.sum() > 0.99 * mask.any(0).sum() * mask.any(1).sum()
        wanted &= mask.any(1 - axis, keepdims=True) if whole_lines else np.abs(offsets) <= _FILLED
    if mask[wanted].all() or not calibration.any():
        return None
    filled = kspace + predict(kspace, wanted, calibration)
    padded = np.zeros_like(kspace)
    padded[:, *central_block(mask.shape, calibration.shape[1:])] = calibration
    fourier = CartesianFourier(np.asarray(padded.any(0)))
    return Reference(fourier, padded, _operator(np.asarray(filled.any(0)), choices), filled)


def _plan_on_grid(slices: Slices, index: int, choices: Choices, like: Plan | None) -> Plan:
    kspace, support, settings = slices.kspace[index], slices.support, choices.settings
    if like is not None and not determines_coils(np.asarray(kspace.any(0))):
        offset = like.echo_offset  # lines with gaps between them do not show the echo
    else:
        offset = find_echo(kspace) if choices.centre_echo and settings.steps else (0, 0)
    if any(offset):  # a turn of the grid changes only the image's phase, so nothing is lost at the edges
        kspace = np.roll(kspace, np.negative(offset), (-2, -1))
        support = None if support is None else np.roll(support, np.negative(offset), (-2, -1))
    mask = np.asarray(kspace.any(0))
    reference = None
    if (
        slices.calibration is not None
        and settings.steps
        and mask.any()
        and not isinstance(settings, VarNetSettings)
    ):
        reference = _reference(kspace, mask, slices.calibration[index], choices)
    if like is not None:
        settings = like.settings
    elif isinstance(settings, FastSettings):
        with_centre = kspace if reference is None else np.asarray(reference.filled)
        settings = _without_idle_margins(settings, with_centre, choices.chosen)
        settings = _with_enough_steps(settings, np.asarray(with_centre.any(0)))
    noise_level = np.array(estimate_noise(kspace, mask), np.float32)
    mixing = _mixing(kspace[:, mask], choices) if like is None else like.data.mixing
    return Plan(
        SliceData(_operator(mask, choices), kspace, mixing, noise_level, support, reference), settings, offset
    )


def plan_slices(slices: Slices, choices: Choices, *, like: Plan | None = None) -> Iterator[Plan]:
    """Each slice's corrected data and its settings. Frames get the coils, margins and matrix of `like`."""
    if slices.trajectory is None:
        yield from (_plan_on_grid(slices, index, choices, like) for index in range(len(slices.kspace)))
        return
    if isinstance(choices.settings, VarNetSettings):
        raise InputError("The method varnet is for Cartesian scans, and this one has a trajectory. Use fast.")
    trajectories = slices.trajectory.reshape(-1, *slices.trajectory.shape[-3:])

    @functools.cache
    def operator_for(number: int, delays: tuple[float, ...], shape: tuple[int, int]) -> NonUniformFourier:
        points = trajectories[number]
        return NonUniformFourier.along(with_delays(points, delays) if any(delays) else points, shape)

    for index, kspace in enumerate(slices.kspace):
        trajectory = trajectories[number := index % len(trajectories)]
        delays = tuple(find_delays(kspace, trajectory).tolist() if choices.correct_delays else [0.0] * 3)
        of_shape = functools.partial(operator_for, number, delays)
        if like is not None and isinstance(like.data.fourier, NonUniformFourier):
            fourier = of_shape(like.data.fourier.shape)
        else:
            fourier = (
                _wide_enough(of_shape, slices.shape, kspace)
                if choices.settings.steps
                else of_shape(slices.shape)
            )
        samples = kspace.reshape(len(kspace), -1)
        noise_level = np.array(outer_noise(samples, np.linalg.norm(trajectory, axis=-1).ravel()), np.float32)
        mixing = _mixing(samples, choices) if like is None else like.data.mixing
        yield Plan(SliceData(fourier, kspace, mixing, noise_level), choices.settings, gradient_delays=delays)
