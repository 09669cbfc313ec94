"""The optimiser and one pure training step."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax.typing import ArrayLike
from ml_collections import ConfigDict

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.prior.guide import STEP_SHAPES
from jointdiff_jax.training.config import FAST, VARNET, last_step, model_of
from jointdiff_jax.training.objective import add_noise, denoising_loss
from jointdiff_jax.training.tasks.varnet import varnet_loss

_SHORTEST_GLIDE = 100  # steps
# Learning rates over the network's. A quick change of the coils' steps would make the sampler diverge.
_GUIDE_PACE, _PACES = 2.0, dict.fromkeys([*STEP_SHAPES, "floor"], 7.5) | {"coil_steps": 1.0}
Gradient = tuple[jax.Array, PyTree]  # the loss, and its gradient with respect to the weights


class TrainState(NamedTuple):
    step: jax.Array  # also the data position: a batch depends only on the seed and the step
    key: jax.Array
    weights: PyTree
    average: PyTree
    optimizer: PyTree


def muon_layout(weights: PyTree) -> PyTree:
    """Kernels are matrices from all other axes to their last; biases and thin layers stay with Adam."""

    def layout(weight: jax.Array) -> optax.contrib.MuonDimensionNumbers | None:
        if weight.ndim < 2 or min(weight.shape[-2:]) <= 32:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(weight.ndim - 1)), weight.ndim - 1)

    return jax.tree.map(layout, weights)


class Bend(NamedTuple):
    """Where a run's length was changed, and the learning rate that it had then."""

    step: int
    rate: float


def learning_rate_at(
    step: ArrayLike, config: ConfigDict, bend: Bend | None = None, seconds: ArrayLike = 0.0
) -> jax.Array:
    """Constant until the final decay, so a run can be lengthened without changing its past.

    The decay follows the steps or the run's `seconds`, whichever are nearer their end.
    After a bend it glides to the new schedule, where a jump would throw the weights off.
    """
    options, steps = config.optimizer, last_step(config)
    rising = (step + 1) / max(options.warmup_steps, 1)
    falling = (steps - step) / max(options.decay_fraction * config.steps, 1)
    if config.minutes:
        left = jnp.maximum(1 - seconds / (60 * config.minutes), 0)
        falling = jnp.minimum(falling, left / max(options.decay_fraction, 1e-9))
    rate = options.learning_rate * jnp.minimum(jnp.minimum(rising, falling), 1)
    if bend is None:
        return rate
    glide = max(min(max(options.warmup_steps, _SHORTEST_GLIDE), steps - bend.step), 1)
    return bend.rate + (rate - bend.rate) * jnp.minimum((step + 1 - bend.step) / glide, 1)


def make_optimizer(
    config: ConfigDict, bend: Bend | None = None, seconds: ArrayLike = 0.0
) -> optax.GradientTransformation:
    options = config.optimizer
    learning_rate = functools.partial(learning_rate_at, config=config, bend=bend, seconds=seconds)
    if options.name == "muon":
        update = optax.contrib.muon(
            learning_rate,
            weight_decay=options.weight_decay,
            consistent_rms=0.2,
            muon_weight_dimension_numbers=muon_layout,
        )
    else:
        update = optax.adamw(learning_rate, weight_decay=options.weight_decay)
    paces = (
        [optax.stateless(functools.partial(_paced, config.sampler.steps_only))]
        if model_of(config) == FAST
        else []
    )
    return optax.chain(optax.clip_by_global_norm(options.clip_norm), update, *paces)


def _paced(steps_only: bool, updates: PyTree, _: PyTree) -> PyTree:
    pace = float(not steps_only)
    paces = {name: _PACES.get(name, pace * _GUIDE_PACE) for name in updates["guide"]}
    guide = jax.tree.map(jnp.multiply, updates["guide"], paces)
    return {"network": optax.tree.scale(pace, updates["network"]), "guide": guide}


def initial_state(network: PyTree, config: ConfigDict) -> TrainState:
    weights = nnx.to_pure_dict(nnx.state(network, nnx.Param))
    key = jax.random.key_data(jax.random.key(config.seed))
    return TrainState(jnp.zeros((), jnp.int32), key, weights, weights, make_optimizer(config).init(weights))


def with_weights(network: PyTree, weights: PyTree) -> PyTree:
    """A copy of the network with these values in place of its own."""
    graph, variables = nnx.split(nnx.clone(network))
    nnx.replace_by_pure_dict(variables, weights)
    return nnx.merge(graph, variables)


def make_gradient(network: PyTree, config: ConfigDict) -> Callable[[TrainState, PyTree, ArrayLike], Gradient]:
    """The loss and gradient of one of a batch's accumulation parts, scaled so that the parts add up."""
    parts = config.compute.accumulation

    def gradient(state: TrainState, batch: PyTree, part: ArrayLike) -> Gradient:
        key = jax.random.fold_in(jax.random.wrap_key_data(state.key), state.step)

        def its_part(whole: PyTree) -> PyTree:
            """Parts are interleaved, so that each has examples on every device."""
            return jax.tree.map(lambda x: jnp.asarray(x).reshape(-1, parts, *x.shape[1:])[:, part], whole)

        def loss_of(weights: PyTree) -> jax.Array:
            trained = with_weights(network, weights)
            if config.network.name == VARNET:
                return varnet_loss(trained, its_part(batch)) / parts
            # Noise is drawn for the whole batch, so it does not depend on the parts or the devices.
            clean, noisy, sigma = its_part((batch.images, *add_noise(key, batch, config.noise)))
            return denoising_loss(trained, clean, noisy, sigma, config.noise.weighting) / parts

        return jax.value_and_grad(loss_of)(state.weights)

    return gradient


def make_update(config: ConfigDict, bend: Bend | None = None) -> Callable[..., TrainState]:
    """(state, gradient, the run's seconds) -> state."""

    def update(state: TrainState, gradient: PyTree, seconds: ArrayLike) -> TrainState:
        optimizer = make_optimizer(config, bend, seconds)
        updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        momentum = jnp.minimum(config.optimizer.ema, (1 + state.step) / (10 + state.step))
        average = optax.incremental_update(weights, state.average, 1 - momentum)
        return TrainState(state.step + 1, state.key, weights, average, optimizer_state)

    return update


def make_step(
    network: PyTree, config: ConfigDict, bend: Bend | None = None
) -> Callable[..., tuple[TrainState, jax.Array]]:
    """(state, batch) -> (state, loss). With accumulation, also pass the sum over all parts but the first."""
    # The loss that is reported stays a mean.
    factor = config.data.patch**2 * network.channels / 2 if config.get("noise", {}).get("summed") else 1
    gradient_of, update = make_gradient(network, config), make_update(config, bend)

    def step(
        state: TrainState, batch: PyTree, others: Gradient | None = None, seconds: ArrayLike = 0.0
    ) -> tuple[TrainState, jax.Array]:
        loss, gradient = added(gradient_of(state, batch, 0), others)
        return update(state, optax.tree.scale(factor, gradient), seconds), loss

    return step


def compile_step(
    network: PyTree, config: ConfigDict, replicated: jax.sharding.Sharding, bend: Bend | None = None
) -> Callable[[TrainState, PyTree, float], tuple[TrainState, jax.Array]]:
    """The whole step, jitted. It reuses the memory of the state that it is given."""
    gradient_of = make_gradient(network, config)
    finish = tuned_jit(make_step(network, config, bend), donate_argnums=0, out_shardings=replicated)
    accumulate = tuned_jit(
        lambda total, *inputs: added(gradient_of(*inputs), total), donate_argnums=0, out_shardings=replicated
    )

    def step(state: TrainState, batch: PyTree, seconds: float) -> tuple[TrainState, jax.Array]:
        total = None
        # A Python loop: on the CPU, convolution gradients inside `scan` are many times slower.
        for part in range(1, config.compute.accumulation):
            total = accumulate(total, state, batch, part)
        return finish(state, batch, total, seconds)

    return step


def added(gradient: PyTree, total: PyTree | None) -> PyTree:
    return gradient if total is None else jax.tree.map(jnp.add, gradient, total)
