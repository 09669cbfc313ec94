"""The critic: a small U-Net that tells a reconstruction's error from the traces that the run has left."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array
from jointdiff_jax.linear_algebra import pointwise
from jointdiff_jax.prior.compact import to_depth, to_space

Critic = Mapping[str, Array]
DEFAULT = Path(__file__).with_name("critic.npz")
MAPS, NUMBERS = 14, 16
_WIDTH, _LEVELS = 24, 4
_USUAL_ERROR = 0.02
SHAPES: dict[str, tuple[int, ...]] = {
    "head": (4 * MAPS, _WIDTH),
    "numbers": (1 + NUMBERS, _WIDTH),
    "context": (2 * _WIDTH, _WIDTH),
    "encoder": (_LEVELS, 3, 3, _WIDTH, _WIDTH),
    "decoder": (_LEVELS, 3, 3, _WIDTH, _WIDTH),
    "biases": (_WIDTH, 2 * _LEVELS * _WIDTH),
    "tail": (_WIDTH, 4 * 2),
    "coverage": (),  # the error bar over the mean error
}


class Evidence(NamedTuple):
    maps: Array  # (row, column, MAPS)
    numbers: Array  # (NUMBERS,)


class Critique(NamedTuple):
    error: jax.Array  # (row, column): the mean that is expected, at the scale of the prior's images
    odds: jax.Array  # (row, column): the logarithm of those for a false structure


@functools.cache
def default_critic() -> Critic:
    return dict(np.load(DEFAULT))


def new_critic(seed: int) -> Critic:
    rng = np.random.default_rng(seed)
    critic = {name: rng.normal(size=shape) / np.prod(shape[-4:-1]) ** 0.5 for name, shape in SHAPES.items()}
    return jax.tree.map(np.float32, critic | {"tail": 0.1 * critic["tail"], "coverage": 2.0})


def _convolved(features: jax.Array, kernel: Array) -> jax.Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(
        features, jnp.asarray(kernel), (1, 1), "SAME", dimension_numbers=layout
    )


def critique(critic: Critic, evidence: Evidence) -> Critique:
    rows, columns, _ = evidence.maps.shape
    maps = jnp.pad(evidence.maps, [(0, -size % 2**_LEVELS) for size in (rows, columns)] + [(0, 0)], "reflect")
    embedding = jax.nn.silu(jnp.append(1.0, evidence.numbers) @ critic["numbers"])
    biases = (embedding @ critic["biases"]).reshape(2, _LEVELS, _WIDTH)
    x, skips = pointwise(to_depth(maps[None]), jnp.asarray(critic["head"])), []
    for level in range(_LEVELS):
        if level:
            x = to_depth(x).reshape(1, x.shape[1] // 2, -1, 4, _WIDTH).mean(3)
        skips.append(x := x + _convolved(jax.nn.silu(x + biases[0, level]), critic["encoder"][level]))
    # Aliasing and motion show in one place, and do their harm in another.
    x += jnp.tanh(jnp.append(x.mean((0, 1, 2)), x.max((0, 1, 2))) @ critic["context"])
    for level in reversed(range(_LEVELS)):
        x = x if level == _LEVELS - 1 else skips[level] + to_space(jnp.tile(x, 4))
        x += _convolved(jax.nn.silu(x + biases[1, level]), critic["decoder"][level])
    error, odds = jnp.moveaxis(
        to_space(pointwise(jax.nn.silu(x), jnp.asarray(critic["tail"])))[0, :rows, :columns], -1, 0
    )
    return Critique(_USUAL_ERROR * jnp.exp(error), odds)
