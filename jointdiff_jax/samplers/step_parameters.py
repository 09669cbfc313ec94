"""The numbers of a step of `fast`, as a small learnt function of how the run stands.

`jointdiff train --model fast` makes the weights: a prior's guide, and plain_steps.npz for other priors.
"""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jointdiff_jax.aliases import Array
from jointdiff_jax.linear_algebra import matmul
from jointdiff_jax.samplers.method import progress

PLAIN_STEPS = Path(__file__).with_name("plain_steps.npz")
Weights = Mapping[str, Array]


class StepParameters(NamedTuple):
    # Positive; the first three are factors on the settings.
    sigma: jax.Array
    noise_weight: jax.Array
    coupling: jax.Array
    gain: jax.Array  # how much brighter the prior sees the image
    coil_penalty: jax.Array
    coil_penalty_per_misfit: jax.Array
    reference_weight: jax.Array  # of a reference scan's data fit, in the coil solve
    variance_share: jax.Array
    variance_floor: jax.Array
    variance_power: jax.Array
    dual_memory: jax.Array
    # Of either sign.
    between: jax.Array  # where the coils' image lies, from the prior's answer (0) to the last fit (1)
    coil_stride: jax.Array
    momentum: jax.Array
    dual_weight: jax.Array
    warm_start: jax.Array  # the share of the last correction that the next image solve starts from
    coil_gauge: jax.Array  # 1: the coils' norm is free; 0: each coil solve draws it towards one
    coil_momentum: jax.Array
    roughness_power: jax.Array  # added to the exponent 1 of the coils' Sobolev weights


POSITIVE = StepParameters._fields.index("between")


@functools.cache
def plain_weights() -> dict[str, np.ndarray]:
    with np.load(PLAIN_STEPS, allow_pickle=False) as arrays:
        return dict(arrays)


def conditioning(
    index: ArrayLike,
    steps: ArrayLike,
    *,
    misfit: jax.Array,
    moved: jax.Array,
    coverage: jax.Array,
    coils: int,
    folds: jax.Array,
    has_reference: ArrayLike,
    temperature: ArrayLike,
) -> jax.Array:
    """(CONDITIONING,): how the run stands. All are bounded, so no scan leads far from what was learnt."""
    now = progress(index, steps)

    def level(value: ArrayLike, usual: float, span: float) -> jax.Array:
        return jnp.clip(jnp.log(jnp.maximum(value, 1e-20) / usual) / span, -1.2, 1.2)

    values = (
        now,
        4 * now * (1 - now),
        jnp.equal(index, 0),
        jnp.equal(index + 1, steps),
        level(steps, 9, 0.8),
        level(misfit, 2e-4, 3.5),
        level(moved, 1e-4, 3.5),
        level(coverage, 0.25, 1.0),
        level(coils, 6, 1.0),
        folds,
        has_reference,
        jnp.minimum(temperature, 1),
    )
    return jnp.stack([jnp.asarray(value, jnp.float32) for value in values])


def step_parameters(weights: Weights, conditioning: jax.Array) -> StepParameters:
    hidden = jnp.tanh(matmul(conditioning, weights["hidden"]))
    values = weights["base"] + matmul(conditioning, weights["linear"]) + matmul(hidden, weights["output"])
    for_coils = matmul(jnp.append(1.0, conditioning), weights["coil_steps"])
    return StepParameters(*jnp.exp(values[:POSITIVE]), *values[POSITIVE:], *for_coils)
