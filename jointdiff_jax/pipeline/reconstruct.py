"""One call from k-space to image and sensitivities."""

import dataclasses
from collections.abc import Callable, Mapping
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.pipeline.conclude.judging import warn_of
from jointdiff_jax.pipeline.options import Solving, resolve_options
from jointdiff_jax.pipeline.prepare.inputs import check_inputs
from jointdiff_jax.pipeline.result import Reconstruction, joined, selected
from jointdiff_jax.pipeline.running import run_frames, run_slices
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.varnet.network import VarNet


def reconstruct(
    kspace: ArrayLike,
    mask: ArrayLike | None = None,
    *,
    method: str = "fast",
    prior: Denoiser | PathLike[str] | str | None = None,
    weights: VarNet | PathLike[str] | str | None = None,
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
    frames: bool = False,
    series: bool = False,
    faithful: bool = False,
    progress: Callable[[float], object] | None = None,
) -> Reconstruction:
    """Estimate an image and coil sensitivities from undersampled k-space.

    Args:
        kspace: complex ([slice,] coil, row, column), centred, at any scale; with a trajectory,
            ([slice,] coil, shot, sample).
        mask: the measured samples, broadcastable to ([slice,] row, column). By default the non-zero ones.
        method: "fast", "paper", "tv", "varnet" or "zero-filled".
        prior: a prior, its file, or a function (image, sigma) -> denoised image; by default the bundled one.
        weights: for the method varnet, a `VarNet` or its safetensors file.
        steps: the number of sampler steps.
        seed: the same seed gives the same result.
        samples: above 1, `image` is the mean of that many stochastic runs and `std` their spread.
        trajectory: ([slice,] shot, sample, 2), along rows and along columns, in cycles per pixel.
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
        frames: the leading axis holds echoes or time frames at one position. They share their coils, so
            their phases can be compared, and no frame's image is drawn towards another's.
        series: like `frames`, and a prior over time couples the images too.
        faithful: the paper's procedure, without our additions before and after the sampler.
        progress: called during the run with the fraction that is done.

    Raises:
        InputError: with the cause and the remedy.
    """
    asked = Solving(
        method=method, prior=prior, weights=weights, steps=steps, preset=preset, settings=settings
    )
    asked |= Solving(
        seed=seed, samples=samples, virtual_coils=virtual_coils, faithful=faithful, series=series
    )
    options = resolve_options(asked | Solving(centre_echo=centre_echo, correct_delays=correct_delays))
    slices = check_inputs(kspace, mask, support, trajectory, matrix, calibration)
    count, has_slice_axis = len(slices.kspace), np.ndim(kspace) == 4
    if (frames or series) and not has_slice_axis:
        raise InputError("Frames need an axis of their own. Give k-space as (frame, coil, row, column).")
    if (frames or series) and count > 1:
        result = joined(run_frames(slices.part, [range(count)], noise, options, progress), count)
        result = dataclasses.replace(result, origin=Origin(positions=np.zeros(count, int)))
    else:
        result = run_slices(slices, noise, options, progress)
    warn_of(result.poor_fit_cause.tolist(), range(count), stacklevel=2)
    return result if has_slice_axis else selected(result, 0)
