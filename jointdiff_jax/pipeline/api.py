"""The public ways from k-space to an image."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.opening import open_scan
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.pipeline.job import Job
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.inputs import Slices, from_arrays
from jointdiff_jax.pipeline.prepare.models import MODELS, with_models
from jointdiff_jax.pipeline.prepare.plan import Plan
from jointdiff_jax.pipeline.problem import Problem
from jointdiff_jax.pipeline.result import Reconstruction, joined, selected
from jointdiff_jax.pipeline.schedule import host_threads, solve_scan
from jointdiff_jax.pipeline.verdict import warn_of
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers.method import Method
from jointdiff_jax.varnet.network import VarNet

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _checked(given: Mapping[str, Any]) -> tuple[Slices, list[list[int]], Options]:
    """The arguments of `reconstruct` as the slices, each position's places among them, and the options."""
    options = Options.among(given)
    slices = from_arrays(**{name: given[name] for name in inspect.signature(from_arrays).parameters})
    slices = with_models(slices, **{name: given[name] for name in MODELS})
    slices = slices if options.series else slices._replace(echo_times=None)
    if slices.bands and (given["frames"] or options.series):
        raise InputError("Bands are no frames. Give the repetitions of a multiband scan as slices.")
    if not (given["frames"] or options.series or slices.basis is not None):
        return slices, [[place] for place in range(slices.length)], options
    if not slices.has_slice_axis:
        raise InputError("Frames need an axis of their own. Give k-space as (frame, coil, row, column).")
    return slices, [list(range(slices.length))], options


def reconstruct(
    kspace: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    method: str | Method = Options.method,
    prior: Denoiser | PathLike[str] | str | None = None,
    weights: VarNet | PathLike[str] | str | None = None,
    steps: int | None = None,
    seed: int = Options.seed,
    samples: int = Options.samples,
    replicas: int | None = None,
    trajectory: ArrayLike | None = None,
    operator: object = None,
    matrix: int | tuple[int, int] | None = None,
    noise: ArrayLike | None = None,
    support: ArrayLike | None = None,
    calibration: ArrayLike | None = None,
    sensitivities: ArrayLike | None = None,
    band_phases: ArrayLike | None = None,
    field_map: ArrayLike | None = None,
    sample_times: ArrayLike | None = None,
    basis: ArrayLike | None = None,
    echo_times: ArrayLike | None = None,
    centre_echo: bool = Options.centre_echo,
    correct_delays: bool = Options.correct_delays,
    virtual_coils: int | None = None,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
    frames: bool = False,
    series: bool = Options.series,
    faithful: bool = Options.faithful,
    mend: bool = Options.mend,
    denoise: bool = Options.denoise,
    progress: Callable[[float], object] | None = None,
) -> Reconstruction:
    """Estimate an image and coil sensitivities from undersampled k-space.

    Args:
        kspace: complex ([slice,] coil, row, column), centred, at any scale; with a trajectory,
            ([slice,] coil, shot, sample).
        mask: the measured samples, broadcastable to ([slice,] row, column), or a pattern of `make_mask`.
            By default the non-zero ones.
        method: "fast", "paper", "tv", "varnet" or "zero-filled"; or a `Method`, such as `TvSettings(mu=2)`.
        prior: a prior, its file, or a function (image, sigma) -> denoised image; by default the bundled one.
        weights: for the method varnet, a `VarNet` or its safetensors file.
        steps: the number of sampler steps.
        seed: the same seed gives the same result; on a GPU, only to rounding.
        samples: above 1, `image` is the mean of that many stochastic runs and `std` their spread.
        replicas: the number of further runs with the scan's noise added, for `noise_std` and `g_factor`.
        trajectory: ([slice,] shot, sample, 2), along rows and along columns, in cycles per pixel.
        operator: a pytree whose `forward` maps images (coil, row, column) linearly to samples, in place of
            the FFT. `kspace` then holds those samples.
        matrix: the image size for a trajectory or an operator.
        noise: noise samples (coil, n), or their covariance E[n n*] (coil, coil), for whitening.
        support: (row, column), False on zero-padded borders of k-space, which then stay empty.
        calibration: the k-space centre ([slice,] coil, row, column) of a separate reference scan with the
            same field of view. It informs the coils and never enters the image.
        sensitivities: your own coil maps ([slice,] coil, row, column), which the method fast then holds
            fixed; two sets are (slice, 2, coil, row, column). They replace `calibration`.
        band_phases: (band, line) or (band, shot), in radians, for slices that were excited at once. Each band
            is then a slice of the result, and of `calibration`: first all first bands, and so on.
        field_map: ([slice,] row, column) in hertz. A sample at the time t saw exp(-2 pi i field_map t).
        sample_times: in seconds, for each sample of a shot, for each line, or for all.
        basis: (frame, coefficient), if the frames on the leading axis are that times a few images.
        echo_times: (frame,) in seconds, for a `series` of gradient echoes.
        centre_echo: find an echo that lies off the centre of the grid, and move it back.
        correct_delays: find the gradient delays of a radial scan, and correct its trajectory.
        virtual_coils: compress to this many coils for the sampler; by default as many as the signal needs.
        preset: a row of the paper's Table 1, such as "cartesian-pd".
        settings: fields of the method's settings to change.
        frames: the leading axis holds echoes or time frames at one position. They share their coils, so
            their phases can be compared, and no frame's image is drawn towards another's.
        series: like `frames`, and a prior over time couples the images too.
        faithful: the paper's procedure, without our additions before and after the sampler.
        mend: where the data show a flaw, drop spikes and bad lines, and correct ghosts and lines' phases.
        denoise: give the method's own estimate, without the measured samples' noise or a noise floor.
        progress: called during the run with the fraction that is done.

    Raises:
        InputError: with the cause and the remedy.
    """
    slices, positions, options = _checked(locals())
    result = joined(solve_scan(slices, positions, options, progress), slices.length)
    if len(positions) < slices.length:
        result = dataclasses.replace(
            result, origin=Origin(positions=np.zeros(slices.length, int), basis=slices.basis)
        )
    warn_of(result.poor_fit_cause.tolist(), range(slices.length), stacklevel=2)
    return result if slices.has_slice_axis else selected(result, 0)


def _with_arguments_of(
    model: Callable[_Arguments, Any],
) -> Callable[[Callable[..., _Result]], Callable[_Arguments, _Result]]:
    """Show another function's arguments to type checkers and to `help`."""

    def decorate(function: Callable[..., _Result]) -> Callable[_Arguments, _Result]:
        returned = function.__annotations__["return"]
        function.__signature__ = inspect.signature(model).replace(return_annotation=returned)  # type: ignore[attr-defined]
        return function

    return decorate


@_with_arguments_of(reconstruct)
def prepare(*arguments: Any, **options: Any) -> Problem:
    """Check a scan and choose the shapes of its arrays, for `solve`. It takes what `reconstruct` takes.

    It runs on the host, so call it outside of `jax.jit`. The `Problem` is a pytree with a leading slice axis,
    which has length 1 for a lone slice, and for frames. `solve` takes its own prior and key, so `prior`,
    `weights`, `seed` and `progress` have no effect here.

    Raises:
        InputError: with the cause and the remedy.
    """
    given = inspect.signature(reconstruct).bind(*arguments, **options)
    given.apply_defaults()
    with host_threads() as threads:
        plan = Plan(*_checked(given.arguments), threads)
        return plan.problem(threads, has_frames=given.arguments["frames"] or given.arguments["series"])


def reconstruct_file(
    path: str | PathLike[str], *, progress: Callable[[float], object] | None = None, **options: Any
) -> Reconstruction:
    """What `jointdiff recon` makes of a raw file, with a slice axis, its geometry, and a `save` method.

    The options are those of `open_scan`; those of `reconstruct` that do not describe the data; `mask`, a
    pattern, file or array by which to undersample; `sensitivities`, as a file or an array; `crop=False` to
    keep oversampling; `share_coils=False` to give each echo or time frame coils of its own; and `config`, a
    file from `jointdiff tune`.

    Raises:
        InputError: with the cause and the remedy.
    """
    job = Job.of(options)
    with open_scan(path, **job.reading) as scan:
        origin = job.origin(scan, Path(path))
        whole = joined(job.parts(scan, origin, progress), len(origin.slice_numbers))
    return dataclasses.replace(whole, origin=origin)
