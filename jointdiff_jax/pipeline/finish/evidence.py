"""What the critic sees of a frame: its image, residual and sampling, and what the last steps changed."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.model import energy, phasor, root, rss
from jointdiff_jax.pipeline.finish.completion import Completed
from jointdiff_jax.prior.critic import Evidence
from jointdiff_jax.samplers import least_squares as linear
from jointdiff_jax.samplers.proposal import Iterate

_FAINT = 0.01  # at the scale of the prior's images
_PROBE_WEIGHT = 0.02
# Each statistic's usual size.
_SIZES = {
    "unexplained": 0.05,
    "data_fit": 1.0,
    "ring_residual": 0.01,
    "line_phase": 0.005,
    "line_excess": 0.01,
    "spikes": 0.02,
}


def _unseen(data: linear.Data, sensitivities: jax.Array, image: jax.Array) -> jax.Array:
    """What the data would not correct of a random error in the image, of which most is broad."""
    noise = jnp.exp(2j * np.pi * jax.random.uniform(jax.random.key(0), image.shape))
    error = jnp.abs(image) * (0.2 * noise + 2 * blur(noise, 1.5) + 3 * blur(noise, 4.0))
    nothing = data._replace(zero_filled=jnp.zeros_like(data.zero_filled))
    return error + linear.fit_image(nothing, sensitivities, error, 0 * error, _PROBE_WEIGHT)


class Traces(NamedTuple):
    """What the sampler has left of one frame."""

    iterate: Iterate
    data: linear.Data
    sensitivities: jax.Array


def evidence_of(
    completed: Completed,
    zero_filled: jax.Array,
    traces: Traces,
    statistics: Mapping[str, Array | float],
    setting: tuple,
) -> Evidence:
    """`setting` has five numbers from 0 up."""
    (iterate, data, sensitivities), image, plain = traces, completed.image(), rss(zero_filled)
    canvas, unseen = data.fourier, _unseen(data, sensitivities, iterate.fitted)
    turned = iterate.fitted * phasor(blur(iterate.fitted, 2.0)).conj()
    on_canvas = (
        iterate.fitted - iterate.denoised,
        iterate.correction,
        iterate.dual,
        turned.imag,
        unseen,
        blur(unseen, 3.0),
    )
    faint = (
        *(root(canvas.fold(energy(values))) for values in on_canvas),
        canvas.fold(iterate.drift),
        blur(canvas.fold(iterate.drift), 3.0) * 3,
        rss(completed.residual),
        image - plain,
        image - blur(image, 1.5),
    )
    seen = jnp.stack([2 * image, *(jnp.arcsinh(values / _FAINT) / 2 for values in faint)], -1)
    maps = jnp.concatenate([seen, 3 * jax.vmap(canvas.crop, 2, 2)(iterate.hidden[..., :2])], -1)
    numbers: list[Array | float] = [statistics[name] / size for name, size in _SIZES.items()]
    numbers += [
        completed.misfit / _FAINT,
        root(completed.floor) / _FAINT,
        0.25 / jnp.maximum(canvas.coverage(), 0.01),
    ]
    numbers += [len(sensitivities) / 4, 2 * canvas.is_in_use, *setting]
    return jax.lax.stop_gradient(
        Evidence(maps, jnp.arcsinh(jnp.clip(jnp.stack(list(map(jnp.float32, numbers))), 0, 30)))
    )
