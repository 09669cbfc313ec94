"""A training step through the sampler: every device takes its scans, and their gradients are averaged."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import ArrayLike
from ml_collections import ConfigDict

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.compilation import compiler_options
from jointdiff_jax.training.data.augmentation import augmented
from jointdiff_jax.training.loss import for_gradients, losses
from jointdiff_jax.training.objective import add_noise, denoising_loss
from jointdiff_jax.training.scans.examples import Example, Schedule, solved
from jointdiff_jax.training.step import Bend, Gradient, TrainState, added, make_update, with_weights
from jointdiff_jax.training.tasks.sampler import GuidedNetwork, Runs

_EXAMPLES, _WHOLE = PartitionSpec("batch"), PartitionSpec()


def _with_length(gradient: PyTree, length: ArrayLike) -> PyTree:
    """Scans differ widely, and each gets one vote. One whose gradient is not finite gets none."""
    norm = optax.tree.norm(gradient)
    return jax.tree.map(
        lambda leaf: jnp.where(jnp.isfinite(norm), leaf * (length / (norm + 1e-12)), 0), gradient
    )


def _summed(function: Callable[..., Gradient], mesh: Mesh, parts: int) -> Callable[..., Gradient]:
    """(weights, batch, schedule, part) -> the sum of `function` over the examples in that part of a batch."""

    def on_device(weights: PyTree, batch: PyTree, schedule: Schedule, part: jax.Array) -> Gradient:
        batch = jax.tree.map(lambda leaf: leaf.reshape(-1, parts, *leaf.shape[1:])[:, part], batch)
        one = functools.partial(function, weights, jax.tree.map(lambda leaf: leaf[0], schedule))
        if len(jax.tree.leaves(batch)[0]) == 1:  # a CPU is slower under vmap
            total = one(jax.tree.map(lambda leaf: leaf[0], batch))
        else:
            total = jax.tree.map(lambda leaf: leaf.sum(0), jax.vmap(one)(batch))
        return jax.lax.psum(total, "batch")

    # Left to itself, XLA would give every device all the FFTs.
    specs = _WHOLE, _EXAMPLES, _EXAMPLES, _WHOLE
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_WHOLE, check_vma=False)


def make_gradients(network: GuidedNetwork, config: ConfigDict, mesh: Mesh) -> list[Callable[..., Gradient]]:
    """That through the sampler, for `examples`, and that of denoising, for (patches, seed, is_clean).

    They are apart, since only the first compiles anew for each kind of scan.
    """
    data, share = config.data, 1 / config.batch_size

    def prior_with(weights: PyTree) -> PyTree:
        return for_gradients(with_weights(network, weights).as_prior())

    def through_sampler(weights: PyTree, schedule: Schedule, example: Example) -> Gradient:
        def loss_of(weights: PyTree) -> tuple[jax.Array, jax.Array]:
            outcome = solved(prior_with(weights), example, schedule, max(config.sampler.steps))
            error, forecast = losses(outcome, example.window, example.kspace, example.lesions)
            return error + forecast, error

        gradient, error = jax.grad(loss_of, has_aux=True)(weights)
        return share * error, _with_length(gradient, share)

    def denoising(weights: PyTree, _: Schedule, example: PyTree) -> Gradient:
        cuts, seed, is_clean = example
        batch = augmented(cuts, patch=data.patch, channels=2, gradient_echoes=data.gradient_echo_fraction > 0)
        noisy, sigma = add_noise(jax.random.key(seed), batch, config.noise)

        def loss_of(weights: PyTree) -> jax.Array:
            clean = jnp.asarray(batch.images)
            return denoising_loss(prior_with(weights).network, clean, noisy, sigma, config.noise.weighting)

        length = share * config.sampler.denoising_weight * is_clean
        return jnp.zeros(()), _with_length(jax.grad(loss_of)(weights), length)

    return [_summed(function, mesh, config.compute.accumulation) for function in (through_sampler, denoising)]


def compile_sampler_step(
    network: GuidedNetwork, config: ConfigDict, replicated: NamedSharding, bend: Bend | None = None
) -> Callable[[TrainState, Runs], tuple[TrainState, jax.Array]]:
    """The loss that it gives is the geometric mean of the squared errors."""
    mesh, update = Mesh(replicated.mesh.devices, ("batch",)), make_update(config, bend)  # type: ignore[union-attr]
    options = compiler_options(jax.default_backend())
    jit = functools.partial(jax.jit, out_shardings=replicated, compiler_options=options)
    through_sampler, denoising = map(jit, make_gradients(network, config, mesh))
    add = jit(added)
    finish = jit(lambda state, total: (update(state, total[1]), 10 ** (total[0] / 10)), donate_argnums=0)

    def step(state: TrainState, batch: Runs) -> tuple[TrainState, jax.Array]:
        total, patches = None, (batch.patches, batch.examples.seed, batch.is_clean)
        for part in range(config.compute.accumulation):
            total = add(through_sampler(state.weights, batch.examples, batch.schedule, part), total)
            total = add(denoising(state.weights, patches, batch.schedule, part), total)
        return finish(state, total)

    return step
