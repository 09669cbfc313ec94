"""What is decided for each slice on the host, from that slice alone, before a sampler is compiled."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jointdiff_jax.physics.foldover import touches_edges
from jointdiff_jax.physics.fourier import CartesianFourier, Fourier, centred_fft
from jointdiff_jax.physics.noise import estimate_noise, outer_noise
from jointdiff_jax.physics.nufft import NonUniformFourier
from jointdiff_jax.pipeline.coils import CoilMixing, compression
from jointdiff_jax.pipeline.inputs import Slices
from jointdiff_jax.pipeline.methods import MethodSettings
from jointdiff_jax.pipeline.stages import SliceData
from jointdiff_jax.samplers.fast import FastSettings

_FIXED_VIRTUAL_COILS = 16


class Plan(NamedTuple):
    data: SliceData
    settings: MethodSettings


def _as_lines(mask: np.ndarray) -> np.ndarray:
    """A mask of whole lines as (1, column) or (row, 1), which halves the cost of its operator."""
    return next(line for line in (mask[:1], mask[:, :1], mask) if (mask == line).all())


def _without_idle_margins(
    settings: FastSettings, kspace: np.ndarray, chosen: Collection[str]
) -> FastSettings:
    touching = dict(zip(("row_margin", "column_margin"), touches_edges(kspace), strict=True))
    idle: dict[str, Any] = {name: 0.0 for name in touching if not touching[name] and name not in chosen}
    return dataclasses.replace(settings, **idle)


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


def plan_slices(
    slices: Slices,
    white: CoilMixing,
    virtual_coils: int | None,
    settings: MethodSettings,
    chosen: Collection[str],
) -> Iterator[Plan]:
    """Each slice's data and settings. The settings named in `chosen` are the user's, and stay."""
    # Only the fast method gains enough from a program per kind of mask and coil count.
    specialise = isinstance(settings, FastSettings)
    if virtual_coils is None and not specialise:
        virtual_coils = _FIXED_VIRTUAL_COILS
    trajectory = slices.trajectory
    operator_for = functools.cache(lambda shape: NonUniformFourier.along(np.asarray(trajectory), shape))
    fourier: Fourier
    for kspace, mask in zip(slices.kspace, slices.masks, strict=True):
        samples, own = kspace[:, mask], settings
        if trajectory is None:
            noise_level = estimate_noise(kspace, mask)
            fourier = CartesianFourier(_as_lines(mask) if specialise else mask)
            own = (
                _without_idle_margins(settings, kspace, chosen)
                if isinstance(settings, FastSettings)
                else settings
            )
        else:
            noise_level = outer_noise(samples, np.linalg.norm(trajectory, axis=-1).ravel())
            is_gridding = settings.steps == 0
            fourier = (
                operator_for(slices.shape)
                if is_gridding
                else _wide_enough(operator_for, slices.shape, kspace)
            )
        mixing = compression(samples, white, virtual_coils)
        yield Plan(SliceData(fourier, kspace, mixing, np.array(noise_level, np.float32)), own)


def chunks(plans: list[Plan], size: int) -> list[list[int]]:
    """The slices' indices, in groups of at most `size` that one compiled program can run."""
    kinds: dict[object, list[int]] = {}
    for index, (data, settings) in enumerate(plans):
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(data))
        kinds.setdefault((shapes, settings), []).append(index)
    return [
        members[start : start + size] for members in kinds.values() for start in range(0, len(members), size)
    ]
