"""The optimiser and one pure training step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from ml_collections import ConfigDict

from jointdiff_jax.training.objective import Batch, add_noise, denoising_loss


class TrainState(NamedTuple):
    step: jax.Array  # also the data position: a batch depends only on the seed and the step
    key: jax.Array
    weights: Any
    average: Any
    optimizer: Any


def _muon_layout(weights: Any) -> Any:
    """Kernels are matrices from all other axes to their last; biases and thin layers stay with Adam."""

    def layout(weight: jax.Array) -> Any:
        if weight.ndim < 2 or min(weight.shape[-2:]) <= 32:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(weight.ndim - 1)), weight.ndim - 1)

    return jax.tree.map(layout, weights)


def make_optimizer(config: ConfigDict) -> optax.GradientTransformation:
    options = config.optimizer

    def learning_rate(step: Any) -> jax.Array:
        # Constant until the final decay, so a run can be lengthened without changing its past.
        rising = (step + 1) / max(options.warmup_steps, 1)
        falling = (config.steps - step) / max(options.decay_fraction * config.steps, 1)
        return options.learning_rate * jnp.minimum(jnp.minimum(rising, falling), 1)

    if options.name == "muon":
        update = optax.contrib.muon(
            learning_rate,
            weight_decay=options.weight_decay,
            consistent_rms=0.2,
            muon_weight_dimension_numbers=_muon_layout,
        )
    else:
        update = optax.adamw(learning_rate, weight_decay=options.weight_decay)
    return optax.chain(optax.clip_by_global_norm(options.clip_norm), update)


def initial_state(network: Any, config: ConfigDict) -> TrainState:
    weights = nnx.to_pure_dict(nnx.state(network, nnx.Param))
    key = jax.random.key_data(jax.random.key(config.seed))
    return TrainState(jnp.zeros((), jnp.int32), key, weights, weights, make_optimizer(config).init(weights))


def with_weights(network: Any, weights: Any) -> Any:
    graph, trained, fixed = nnx.split(nnx.clone(network), nnx.Param, ...)
    nnx.replace_by_pure_dict(trained, weights)
    return nnx.merge(graph, trained, fixed)


def make_step(
    network: Any, config: ConfigDict
) -> Callable[[TrainState, Batch], tuple[TrainState, jax.Array]]:
    optimizer = make_optimizer(config)

    def step(state: TrainState, batch: Batch) -> tuple[TrainState, jax.Array]:
        key = jax.random.fold_in(jax.random.wrap_key_data(state.key), state.step)
        noisy, sigma = add_noise(key, batch, config.noise)

        def loss_of(weights: Any) -> jax.Array:
            return denoising_loss(
                with_weights(network, weights), batch.images, noisy, sigma, config.noise.weighting
            )

        loss, gradient = jax.value_and_grad(loss_of)(state.weights)
        updates, optimizer_state = optimizer.update(gradient, state.optimizer, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        momentum = jnp.minimum(config.optimizer.ema, (1 + state.step) / (10 + state.step))
        average = optax.incremental_update(weights, state.average, 1 - momentum)
        return TrainState(state.step + 1, state.key, weights, average, optimizer_state), loss

    return step
