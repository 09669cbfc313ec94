"""One call from k-space to image and sensitivities."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ParamSpec

import jax
import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError
from jointdiff_jax.pipeline.coils import whitening
from jointdiff_jax.pipeline.error_bar import error_bar, ingredients
from jointdiff_jax.pipeline.inputs import check_inputs
from jointdiff_jax.pipeline.judging import Verdict, beats_zero_filling, judge, warn_of
from jointdiff_jax.pipeline.methods import METHODS, resolve_settings
from jointdiff_jax.pipeline.planning import Choices, Plan, plan_slices
from jointdiff_jax.pipeline.refinement import refined_image
from jointdiff_jax.pipeline.solving import solve
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.samplers.paper import PaperSettings

_Arguments = ParamSpec("_Arguments")
_SAMPLING_TEMPERATURE = 0.7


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
    """([slice],): True where the image is not to be trusted."""
    noise_level: np.ndarray
    """([slice],): the estimated deviation of one complex sample, in the units of the input."""
    settings: dict[str, Any]
    """Everything that was used, as plain values."""
    error_bar: np.ndarray | None = None
    """With several samples of the method fast: a bound on each pixel's error that holds 9 times in 10."""
    poor_fit_cause: np.ndarray = dataclasses.field(default_factory=lambda: np.array(""))
    """([slice],): a word such as "sampling" where `poor_fit` is True (docs/method.md), and otherwise ""."""
    echo_offset: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(2, int))
    """([slice,] 2): the rows and columns by which the echo was found beyond the centre, and moved back."""
    gradient_delays: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(3, np.float32))
    """([slice,] 3): those corrected in a radial scan, in samples: along rows, along columns, coupling."""


def _whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value < 2**32:
        raise InputError(f"`{name}` must be a whole number from {least} to {2**32 - 1}, not {value!r}.")
    return int(value)


def _as_argument(prior: Denoiser | Path | str | None) -> Denoiser:
    """A pytree, as the compiled stages need."""
    if not callable(prior):
        return load_prior(prior)
    return prior if isinstance(prior, Prior) else jax.tree_util.Partial(prior)


def _images_by(method: str, plans: list[Plan], shape: tuple[int, int]) -> list[np.ndarray]:
    sampler, settings, _ = METHODS[method]
    results = solve(sampler, [plan._replace(settings=settings) for plan in plans], shape)
    images = {index: np.asarray(result.image) for _, index, result in results}
    return [images[index] for index in range(len(plans))]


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
    calibration: ArrayLike | None = None,
    centre_echo: bool = True,
    correct_delays: bool = True,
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
        calibration: the k-space centre ([slice,] coil, row, column) of a separate reference scan with the
            same field of view. It informs the coils and never enters the image.
        centre_echo: find an echo that lies off the centre of the grid, and move it back.
        correct_delays: find the gradient delays of a radial scan, and correct its trajectory.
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
    slices = check_inputs(kspace, mask, support, trajectory, matrix, calibration)
    count, coils = slices.kspace.shape[:2]
    if virtual_coils is not None:
        virtual_coils = _whole_number("virtual_coils", virtual_coils, 1)
    loaded = _as_argument(prior) if uses_prior else None
    if isinstance(resolved, PaperSettings) and isinstance(loaded, Prior) and "window" not in (settings or {}):
        resolved = dataclasses.replace(resolved, window=loaded.window or 0)

    if isinstance(resolved, FastSettings) and samples > 1 and "temperature" not in (settings or {}):
        resolved = dataclasses.replace(resolved, temperature=_SAMPLING_TEMPERATURE)

    choices = Choices(
        resolved, settings or {}, whitening(noise, coils), virtual_coils, centre_echo, correct_delays
    )
    plans = list(plan_slices(slices, choices))
    images = np.zeros((samples, count, *slices.shape), np.float32)
    sensitivities = np.zeros((count, coils, *slices.shape), np.complex64)
    unknown_noise = np.zeros(count)
    verdicts: dict[int, Verdict] = {}
    results = solve(sampler, plans, slices.shape, prior=loaded, seed=seed, samples=samples, progress=progress)
    for sample, index, result in results:
        images[sample, index] = refined_image(plans[index], result)
        unknown_noise[index] += result.unknown_noise / samples
        if sample == 0:
            sensitivities[index], verdicts[index] = result.sensitivities, judge(plans[index], result)

    data_fit, noise_level, causes = map(np.array, zip(*(verdicts[i] for i in range(count)), strict=True))
    if method == "paper":
        others = (_images_by(name, plans, slices.shape) for name in ("zero-filled", "tv"))
        is_better = np.array(list(map(beats_zero_filling, images.mean(0), *others)))
        causes = np.where(is_better | (causes != ""), causes, "method")
    warn_of(causes.tolist(), range(count), stacklevel=3)
    std = images.std(0, dtype=np.float64, ddof=1).astype(np.float32) if samples > 1 else None
    bar = error_bar(ingredients(std, unknown_noise)) if std is not None and method == "fast" else None
    pick = slice(None) if np.ndim(kspace) == 4 else (0, ...)
    return Reconstruction(
        image=images.mean(0)[pick],
        sensitivities=sensitivities[pick],
        std=None if std is None else std[pick],
        error_bar=None if bar is None else bar[pick],
        data_fit=data_fit.astype(np.float32)[pick],
        poor_fit=(causes != "")[pick],
        noise_level=noise_level.astype(np.float32)[pick],
        poor_fit_cause=causes[pick],
        echo_offset=np.array([plan.echo_offset for plan in plans])[pick],
        gradient_delays=np.array([plan.gradient_delays for plan in plans], np.float32)[pick],
        settings={
            "method": method,
            "prior": loaded and ((isinstance(loaded, Prior) and loaded.card.get("name")) or "unnamed"),
            "preset": preset,
            "seed": seed,
            "samples": samples,
            "virtual_coils": virtual_coils or "automatic",
            "whitened": noise is not None,
            "calibration": calibration is not None,
            "centre_echo": bool(centre_echo),
            "correct_delays": bool(correct_delays),
            **dataclasses.asdict(resolved),
        },
    )
