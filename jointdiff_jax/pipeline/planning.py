"""What is decided for each slice on the host, from that slice alone, before anything is compiled."""

import dataclasses
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from jointdiff_jax.physics.foldover import touches_edges
from jointdiff_jax.physics.fourier import CartesianFourier, Fourier
from jointdiff_jax.physics.noise import estimate_noise, outer_noise
from jointdiff_jax.physics.nufft import NonUniformFourier
from jointdiff_jax.pipeline.coils import CoilMixing, compression
from jointdiff_jax.pipeline.inputs import Slices
from jointdiff_jax.pipeline.stages import SliceData
from jointdiff_jax.samplers.fast import FastSettings

_FIXED_VIRTUAL_COILS = 16


def _as_lines(mask: np.ndarray) -> np.ndarray:
    """A mask of whole lines as (1, column) or (row, 1), which halves the cost of its operator."""
    return next(line for line in (mask[:1], mask[:, :1], mask) if (mask == line).all())


def _without_idle_margins(
    settings: FastSettings, kspace: np.ndarray, chosen: Collection[str]
) -> FastSettings:
    touching = dict(zip(("row_margin", "column_margin"), touches_edges(kspace), strict=True))
    idle: dict[str, Any] = {name: 0.0 for name in touching if not touching[name] and name not in chosen}
    return dataclasses.replace(settings, **idle)


def plan_slices(
    slices: Slices, white: CoilMixing, virtual_coils: int | None, settings: Any, chosen: Collection[str]
) -> Iterator[tuple[SliceData, Any]]:
    """Each slice's data and settings. The settings named in `chosen` are the user's, and stay."""
    trajectory = slices.trajectory
    # Only the fast method gains enough from a program per kind of slice; the others keep one per shape.
    specialise = isinstance(settings, FastSettings)
    if virtual_coils is None and not specialise:
        virtual_coils = _FIXED_VIRTUAL_COILS
    fourier: Fourier
    if trajectory is not None:
        fourier = NonUniformFourier.along(trajectory, slices.shape)
    for kspace, mask in zip(slices.kspace, slices.masks, strict=True):
        samples, own = kspace[:, mask], settings
        if trajectory is not None:
            noise_level = outer_noise(samples, np.linalg.norm(trajectory, axis=-1).ravel())
        else:
            noise_level, fourier = estimate_noise(kspace, mask), CartesianFourier(mask)
            if specialise:
                fourier, own = (
                    CartesianFourier(_as_lines(mask)),
                    _without_idle_margins(settings, kspace, chosen),
                )
        mixing = compression(samples, white, virtual_coils)
        yield SliceData(fourier, kspace, mixing, np.float32(noise_level)), own


def chunks(plans: list[tuple[SliceData, Any]], size: int) -> list[list[int]]:
    """The slices' indices, in groups of at most `size` that one compiled program can run."""
    kinds: dict[Any, list[int]] = {}
    for index, (data, settings) in enumerate(plans):
        shape = data.fourier.mask.shape if isinstance(data.fourier, CartesianFourier) else None
        kinds.setdefault((shape, len(data.mixing.to_virtual), settings), []).append(index)
    return [
        members[start : start + size] for members in kinds.values() for start in range(0, len(members), size)
    ]
