"""The error of a whole reconstruction, for training a prior through the sampler."""

import dataclasses

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import Array
from jointdiff_jax.compilation import single_precision
from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.masks import MOST_FOR_FULL
from jointdiff_jax.physics.model import energy, rss
from jointdiff_jax.pipeline.options import Network
from jointdiff_jax.pipeline.problem import Problem, Window
from jointdiff_jax.pipeline.solve.finish import Outcome, run_once
from jointdiff_jax.pipeline.solve.stages import Controls
from jointdiff_jax.pipeline.solve.whole import check_arguments
from jointdiff_jax.prior.convolution import with_quick_gradients
from jointdiff_jax.prior.model import Prior

_KSPACE_SHARE = 0.1  # of the error in k-space, which holds the phase and the coils, beside that of the image
# A squared error alone is least where faint lesions fade. So their pixels count more, and their means most.
_LESION_WEIGHT, _CONTRAST_WEIGHT, _LESION_WIDTH = 5.0, 200.0, 2.0
_FORECAST_WEIGHT = 0.65


def for_gradients(prior: Prior) -> Prior:
    """The same function, in a form whose gradient a CPU finds sooner."""
    return dataclasses.replace(prior, network=with_quick_gradients(prior.network))


def losses(
    outcome: Outcome, window: Window, kspace: Array, lesions: Array | float = 0.0
) -> tuple[jax.Array, jax.Array]:
    """That of a slice's reconstruction, in dB so that every scan counts alike, and that of its forecast."""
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
    # The forecast is the scale of a Laplace distribution of each pixel's error.
    forecast, sizes = outcome.sample.forecast[0] * unit + 1e-9, jax.lax.stop_gradient(jnp.abs(errors))
    return (
        10 * jnp.log10(jnp.mean(errors**2 + _KSPACE_SHARE * in_kspace + lost) + 1e-12),
        is_full * _FORECAST_WEIGHT * jnp.mean(sizes / forecast + jnp.log(forecast)),
    )


@single_precision
def reconstruction_loss(key: jax.Array, problem: Problem, prior: Network, kspace: Array) -> jax.Array:
    """How far `solve` ends from the full scan: in dB, and close to minus the PSNR.

    This is a pure function for `jax.grad` and `jax.vmap`. It is 10 log10 of the image's mean squared error
    plus a tenth of that in k-space, over the squared peak of the true image.

    Args:
        key, problem, prior: as for `solve`, for one slice.
        kspace: (coil, row, column), the fully sampled scan from which the problem's samples were taken. For
            a trajectory, it is the centred FFT of the true coil images.
    """
    check_arguments(problem, prior)
    window, setup = jax.tree.map(jnp.asarray, problem.window), problem.setup
    if problem.frame_order != 0:
        raise InputError("The loss is for one slice. Prepare the frames without `frames` and `series`.")
    if jnp.shape(kspace) != (wanted := (window.frames.kspace.shape[1], *setup.matrix)):
        raise InputError(
            f"The full k-space is {jnp.shape(kspace)}, but this slice needs (coil, row, column) = {wanted}."
        )
    settings = problem.settings_for(prior)
    prior = for_gradients(prior) if isinstance(prior, Prior) else prior
    return losses(
        run_once(setup, window, Controls(key, 0, prior, settings, 0, settings.steps)), window, kspace
    )[0]
