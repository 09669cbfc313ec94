"""The optimiser, and the one training step that serves every task."""

import functools
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jax.sharding import Mesh
from jax.typing import ArrayLike
from ml_collections import ConfigDict

from jointdiff_jax.compilation import compiler_options

if TYPE_CHECKING:
    from jointdiff_jax.training.tasks.task import Task

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.training.config import last_step

_SHORTEST_GLIDE = 100  # steps


class TrainState(NamedTuple):
    step: jax.Array  # also the data position: a batch depends only on the seed and the step
    key: jax.Array
    weights: PyTree
    average: PyTree
    optimizer: PyTree


class Total(NamedTuple):
    """Sums over some examples."""

    gradient: PyTree
    loss: ArrayLike = 0.0
    terms: ArrayLike = 0  # in that loss


Term = Callable[[TrainState, PyTree, ArrayLike], Total]  # (state, inputs, which accumulation part)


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
    task: "Task", bend: Bend | None = None, seconds: ArrayLike = 0.0
) -> optax.GradientTransformation:
    config, options = task.config, task.config.optimizer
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
    return optax.chain(optax.clip_by_global_norm(options.clip_norm), update, *task.last_transformations())


def initial_state(network: PyTree, task: "Task") -> TrainState:
    weights = nnx.to_pure_dict(nnx.state(network, nnx.Param))
    key = jax.random.key_data(jax.random.key(task.config.seed))
    return TrainState(jnp.zeros((), jnp.int32), key, weights, weights, make_optimizer(task).init(weights))


def with_weights(network: PyTree, weights: PyTree) -> PyTree:
    """A copy of the network with these values in place of its own."""
    graph, variables = nnx.split(nnx.clone(network))
    nnx.replace_by_pure_dict(variables, weights)
    return nnx.merge(graph, variables)


class Step:
    """(state, batch, the run's seconds) -> (state, loss). It reuses the memory of the given state."""

    def __init__(self, task: "Task", network: PyTree, replicated: Any, bend: Bend | None = None) -> None:
        self._task, self._bend, mesh = task, bend, Mesh(replicated.mesh.devices, ("batch",))
        options = compiler_options(mesh.devices.flat[0].platform)
        jit = functools.partial(jax.jit, out_shardings=replicated, compiler_options=options)
        self.terms = list(map(jit, task.terms(network, mesh)))
        self._add = jit(functools.partial(jax.tree.map, jnp.add), donate_argnums=0)
        self.update = jit(self._updated, donate_argnums=0)

    def _updated(self, state: TrainState, total: Total, seconds: ArrayLike) -> tuple[TrainState, jax.Array]:
        optimizer = make_optimizer(self._task, self._bend, seconds)
        updates, moments = optimizer.update(total.gradient, state.optimizer, state.weights)
        weights = optax.apply_updates(state.weights, updates)
        momentum = jnp.minimum(self._task.config.optimizer.ema, (1 + state.step) / (10 + state.step))
        average = optax.incremental_update(weights, state.average, 1 - momentum)
        loss = self._task.reported(jnp.divide(total.loss, total.terms))
        return TrainState(state.step + 1, state.key, weights, average, moments), loss

    def lowered(self, state: TrainState, batch: PyTree) -> list[jax.stages.Lowered]:
        """The large programs for this kind of batch. Once they are compiled, a call finds them."""
        return [
            term.lower(state, inputs, 0)
            for term, inputs in zip(self.terms, self._task.inputs(batch), strict=True)
        ]

    def total(self, state: TrainState, batch: PyTree) -> Total:
        # A Python loop: on the CPU, convolution gradients inside `scan` are many times slower.
        calls, parts = (
            zip(self.terms, self._task.inputs(batch), strict=True),
            range(self._task.config.compute.accumulation),
        )
        return functools.reduce(
            self._add, (term(state, x, part) for part, (term, x) in itertools.product(parts, calls))
        )

    def __call__(
        self, state: TrainState, batch: PyTree, seconds: float = 0.0
    ) -> tuple[TrainState, jax.Array]:
        return self.update(state, self.total(state, batch), seconds)
