"""One call from k-space to image and sensitivities."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ParamSpec

import jax
import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import DataFitWarning, InputError
from jointdiff_jax.pipeline.batching import chunk_layout, over_slices, slices_per_chunk
from jointdiff_jax.pipeline.coils import whitening
from jointdiff_jax.pipeline.inputs import check_inputs
from jointdiff_jax.pipeline.methods import METHODS, MethodSettings, resolve_settings
from jointdiff_jax.pipeline.planning import chunks, plan_slices
from jointdiff_jax.pipeline.stages import SliceData, SliceResult, begin, finish, take_steps
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.samplers.fold import Sampler
from jointdiff_jax.samplers.paper import PaperSettings

_Arguments = ParamSpec("_Arguments")
_MOST_STEPS_PER_UPDATE = 5
_SAMPLING_TEMPERATURE = 0.7
_POOR_FIT = 1.8  # residual over noise
_NOTICEABLE, _HOPELESS = 0.08, 0.5  # residual over data


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """The result of `reconstruct`. The slice axis is there if k-space had one."""

    image: np.ndarray
    """([slice,] row, column), float32, in the units of the input."""
    sensitivities: np.ndarray
    """([slice,] coil, row, column), complex64, of unit root sum of squares, for the physical coils."""
    std: np.ndarray | None
    """The spread of the samples, shaped like `image`; None for one sample."""
    data_fit: np.ndarray
    """([slice],): the model's residual over the noise level; about 1 or less when it explains the data."""
    poor_fit: np.ndarray
    """([slice],): True where it does not."""
    noise_level: np.ndarray
    """([slice],): the estimated deviation of one complex sample, in the units of the input."""
    settings: dict[str, Any]
    """Everything that was used, as plain values."""


def _whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value < 2**32:
        raise InputError(f"`{name}` must be a whole number from {least} to {2**32 - 1}, not {value!r}.")
    return int(value)


def _as_argument(prior: Denoiser | Path | str | None) -> Denoiser:
    """A pytree, as the compiled stages need."""
    if not callable(prior):
        return load_prior(prior)
    return prior if isinstance(prior, Prior) else jax.tree_util.Partial(prior)


def _run_chunk(
    sampler: Sampler,
    data: SliceData,
    devices: int,
    key: jax.Array,
    shared: tuple[Denoiser | None, MethodSettings, np.ndarray | None],
    report: Callable[[float], None],
) -> SliceResult:
    """One sample for a stack of slices. All get the same key, so none depends on its place in the stack."""
    prior, settings, support = shared
    start_key, step_key = jax.random.split(key)
    physical, virtual, state = over_slices(begin, sampler, devices)(data, (start_key, settings))
    stride = min(1 + settings.steps // 8, _MOST_STEPS_PER_UPDATE)
    for first in range(0, settings.steps, stride):
        stop = min(first + stride, settings.steps)
        state = over_slices(take_steps, sampler, devices)(
            (virtual, state), (step_key, first, stop, prior, settings)
        )
        jax.block_until_ready(state)
        report((stop - first) / settings.steps)
    if settings.steps == 0:
        report(1.0)
    per_slice = (physical, virtual, state, data.mixing, data.noise_level)
    return jax.device_get(over_slices(finish, sampler, devices)(per_slice, (support, settings)))


def _in_single_precision(
    function: Callable[_Arguments, Reconstruction],
) -> Callable[_Arguments, Reconstruction]:
    """The samplers are written for float32, also in a program that has turned on JAX's 64-bit mode."""

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Reconstruction:
        with jax.enable_x64(False):
            return function(*args, **kwargs)

    return call


@_in_single_precision
def reconstruct(
    kspace: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    method: str = "fast",
    prior: Denoiser | Path | str | None = None,
    steps: int | None = None,
    seed: int = 0,
    samples: int = 1,
    trajectory: ArrayLike | None = None,
    matrix: int | tuple[int, int] | None = None,
    noise: ArrayLike | None = None,
    support: ArrayLike | None = None,
    virtual_coils: int | None = None,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Reconstruction:
    """Estimate an image and coil sensitivities from undersampled k-space.

    Args:
        kspace: complex ([slice,] coil, row, column), centred, at any scale; with a trajectory,
            ([slice,] coil, shot, sample).
        mask: the measured samples, broadcastable to ([slice,] row, column). By default the non-zero ones.
        method: "fast", "paper", "tv" or "zero-filled".
        prior: a prior, its file, or a function (image, sigma) -> denoised image; by default the bundled one.
        steps: the number of sampler steps.
        seed: the same seed gives the same result.
        samples: above 1, `image` is the mean of that many stochastic runs and `std` their spread.
        trajectory: (shot, sample, 2), along rows and along columns, in cycles per pixel.
        matrix: the image size for a trajectory.
        noise: noise samples (coil, n), for whitening.
        support: (row, column), False on zero-padded borders of k-space, which then stay empty.
        virtual_coils: compress to this many coils for the sampler; by default as many as the signal needs.
        preset: a row of the paper's Table 1, such as "cartesian-pd".
        settings: fields of the method's settings to change.
        progress: called during the run with the fraction that is done.

    Raises:
        InputError: with the cause and the remedy.
    """
    resolved = resolve_settings(method, steps=steps, preset=preset, settings=settings)
    sampler, _, uses_prior = METHODS[method]
    seed, samples = _whole_number("seed", seed, 0), _whole_number("samples", samples, 1)
    if samples > 1 and not uses_prior:
        raise InputError(
            f"The method {method} is not stochastic; use one sample, or the method fast or paper."
        )
    slices = check_inputs(kspace, mask, support, trajectory, matrix)
    count, coils = slices.kspace.shape[:2]
    if virtual_coils is not None:
        virtual_coils = _whole_number("virtual_coils", virtual_coils, 1)
    loaded = _as_argument(prior) if uses_prior else None
    if isinstance(resolved, PaperSettings) and isinstance(loaded, Prior) and "window" not in (settings or {}):
        resolved = dataclasses.replace(resolved, window=loaded.window or 0)

    if isinstance(resolved, FastSettings) and samples > 1 and "temperature" not in (settings or {}):
        resolved = dataclasses.replace(resolved, temperature=_SAMPLING_TEMPERATURE)

    plans = list(plan_slices(slices, whitening(noise, coils), virtual_coils, resolved, settings or {}))
    size, devices = chunk_layout(count, slices_per_chunk(coils, *slices.shape))
    groups = chunks(plans, size)
    done = 0.0

    def report(share: float) -> None:
        nonlocal done
        done += share / (len(groups) * samples)
        if progress is not None:
            progress(min(round(done, 9), 1.0))

    images = np.zeros((samples, count, *slices.shape), np.float32)
    sensitivities = np.zeros((count, coils, *slices.shape), np.complex64)
    misfit, unexplained = np.zeros((2, count), np.float32)
    for members in groups:
        shared = (loaded, plans[members[0]].settings, slices.support)
        chunk = jax.tree.map(
            lambda *leaves: np.stack(leaves), *(plans[i].data for i in np.resize(members, size))
        )
        for sample in range(samples):
            key = jax.random.fold_in(jax.random.key(seed), sample)
            result = _run_chunk(sampler, chunk, devices, key, shared, report)
            result = result.cropped_to(slices.shape)
            images[sample, members] = result.image[: len(members)]
            if sample == 0:
                sensitivities[members] = result.sensitivities[: len(members)]
            misfit[members] += result.misfit[: len(members)] / samples
            unexplained[members] += result.unexplained[: len(members)] / samples

    noise_level = np.array([data.noise_level for data, _ in plans])
    data_fit = np.divide(misfit, noise_level, out=np.zeros_like(misfit), where=noise_level > 0)
    poor_fit = ((data_fit > _POOR_FIT) & (unexplained > _NOTICEABLE)) | (unexplained > _HOPELESS)
    if poor_fit.any():
        warnings.warn(
            f"The model does not explain slices {np.flatnonzero(poor_fit).tolist()}; look for motion, "
            "spikes, wrong axes or a wrong trajectory.",
            DataFitWarning,
            stacklevel=3,
        )
    pick = slice(None) if np.ndim(kspace) == 4 else (0, ...)
    return Reconstruction(
        image=images.mean(0)[pick],
        sensitivities=sensitivities[pick],
        std=images.std(0, dtype=np.float64, ddof=1).astype(np.float32)[pick] if samples > 1 else None,
        data_fit=data_fit[pick],
        poor_fit=poor_fit[pick],
        noise_level=noise_level[pick],
        settings={
            "method": method,
            "prior": loaded and ((isinstance(loaded, Prior) and loaded.card.get("name")) or "unnamed"),
            "preset": preset,
            "seed": seed,
            "samples": samples,
            "virtual_coils": virtual_coils or "automatic",
            "whitened": noise is not None,
            **dataclasses.asdict(resolved),
        },
    )
