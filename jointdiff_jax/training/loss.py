"""The error of a whole reconstruction, for training a prior through the sampler."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array
from jointdiff_jax.compilation import single_precision
from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.masks import MOST_FOR_FULL
from jointdiff_jax.physics.model import energy, rss
from jointdiff_jax.pipeline.driver import run_once, stages_of
from jointdiff_jax.pipeline.finish.outcome import Outcome
from jointdiff_jax.pipeline.options import Network
from jointdiff_jax.pipeline.problem import Problem, Window
from jointdiff_jax.prior.convolution import with_quick_gradients
from jointdiff_jax.prior.model import Prior

_KSPACE_SHARE = 0.1  # of the error in k-space, which holds the phase and the coils, beside that of the image
# The result gets the measured samples back, so nothing else holds the sampler's own image to them. Left to
# stray, it would spoil the verdict, mending and denoising.
_MISFIT_SHARE = 0.25
# A squared error alone is least where faint lesions fade. So their pixels count more, and their means most.
_LESION_WEIGHT, _CONTRAST_WEIGHT, _LESION_WIDTH = 5.0, 200.0, 2.0


class Errors(NamedTuple):
    image: jax.Array  # (row, column), over the peak
    peak: jax.Array  # of the true image
    are_known: jax.Array  # false if the scan is undersampled


def for_gradients(prior: Prior) -> Prior:
    """The same function, in a form whose gradient a CPU finds sooner."""
    return dataclasses.replace(prior, network=with_quick_gradients(prior.network))


def error_in_db(
    outcome: Outcome, window: Window, kspace: Array, lesions: Array | float = 0.0
) -> tuple[jax.Array, Errors]:
    """Of a slice's reconstruction, so that every scan counts alike."""
    kspace = jnp.roll(kspace, -jnp.asarray(window.frames.echo_offset)[0], (-2, -1))
    known, support = kspace.any(0), window.frames.support
    is_full = MOST_FOR_FULL * known.mean() >= (1 if support is None else support.mean())
    largest = jnp.maximum(jnp.abs(kspace).max(), 1e-30)
    truth = rss(centred_ifft(kspace * (1 / largest)))
    unit = 1 / (largest * jnp.maximum(truth.max(), 1e-9))
    errors = is_full * (outcome.solution.image[0] * unit - truth * (largest * unit))
    in_kspace = known * energy((centred_fft(outcome.coil_images[0]) - kspace) * unit).sum(0)
    in_lesions = errors * lesions
    lost = _LESION_WEIGHT * in_lesions**2 + _CONTRAST_WEIGHT * blur(in_lesions, _LESION_WIDTH) ** 2
    loss = 10 * jnp.log10(jnp.mean(errors**2 + _KSPACE_SHARE * in_kspace + lost) + 1e-12)
    loss += _MISFIT_SHARE * 10 * jnp.log10(jnp.maximum(outcome.misfit[0], 1))
    return loss, Errors(errors, 1 / unit, is_full)


@single_precision
def reconstruction_loss(key: jax.Array, problem: Problem, prior: Network, kspace: Array) -> jax.Array:
    """How far `solve` ends from the full scan: in dB, and close to minus the PSNR.

    This is a pure function for `jax.grad` and `jax.vmap`. It is 10 log10 of the image's mean squared error
    plus a tenth of that in k-space, over the squared peak of the true image. A `data_fit` above 1 adds
    5 log10 of itself.

    Args:
        key, problem, prior: as for `solve`, for one slice.
        kspace: (coil, row, column), the fully sampled scan from which the problem's samples were taken. For
            a trajectory, it is the centred FFT of the true coil images.
    """
    stages = stages_of(key, problem, for_gradients(prior) if isinstance(prior, Prior) else prior).for_sample(
        0
    )
    window = stages.window
    if problem.frame_order != 0:
        raise InputError("The loss is for one slice. Prepare the frames without `frames` and `series`.")
    if jnp.shape(kspace) != (wanted := (window.frames.kspace.shape[1], *window.matrix)):
        raise InputError(
            f"The full k-space is {jnp.shape(kspace)}, but this slice needs (coil, row, column) = {wanted}."
        )
    return error_in_db(run_once(stages), window, kspace)[0]
