"""A training step through the sampler: every device takes its scans, and their gradients are averaged."""

import functools
from collections.abc import Callable
from typing import NamedTuple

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
from jointdiff_jax.training.scans.examples import over_examples, solved_together
from jointdiff_jax.training.step import Bend, TrainState, added, make_update, with_weights
from jointdiff_jax.training.tasks.sampler import GuidedNetwork, Runs

_EXAMPLES, _WHOLE = PartitionSpec("batch"), PartitionSpec()


class Total(NamedTuple):
    """Sums over some examples."""

    gradient: PyTree
    error: jax.Array  # in dB, of those that count
    examples: jax.Array  # the scans whose error is finite, or those that give patches


def _with_length(gradient: PyTree, length: ArrayLike) -> PyTree:
    """Batches differ widely, and each gets one vote. One whose gradient is not finite gets none."""
    norm = optax.tree.norm(gradient)
    return jax.tree.map(
        lambda leaf: jnp.where(jnp.isfinite(norm), leaf * (length / (norm + 1e-12)), 0), gradient
    )


def _summed(function: Callable[[PyTree, PyTree], Total], mesh: Mesh, parts: int) -> Callable[..., Total]:
    """(weights, batch, part) -> the sum of `function` over all devices' shares of that part of a batch."""

    def on_device(weights: PyTree, batch: PyTree, part: jax.Array) -> Total:
        batch = jax.tree.map(lambda leaf: leaf.reshape(-1, parts, *leaf.shape[1:])[:, part], batch)
        return jax.lax.psum(function(weights, batch), "batch")

    # Left to itself, XLA would give every device all the FFTs.
    specs = _WHOLE, _EXAMPLES, _WHOLE
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_WHOLE, check_vma=False)


def _patches_of(batch: Runs) -> PyTree:
    """Their shapes are the same for each kind of scan, so denoising compiles once."""
    return batch.patches, batch.examples.seed, batch.is_clean


class SamplerStep:
    """(state, batch, seconds) -> (state, the geometric mean of the squared errors)."""

    def __init__(
        self, network: GuidedNetwork, config: ConfigDict, replicated: NamedSharding, bend: Bend | None = None
    ) -> None:
        self._network, self._config, self._update = network, config, make_update(config, bend)
        mesh = Mesh(replicated.mesh.devices, ("batch",))  # type: ignore[union-attr]
        self._platform = mesh.devices.flat[0].platform
        options = compiler_options(self._platform)
        jit = functools.partial(jax.jit, out_shardings=replicated, compiler_options=options)
        self._gradients = [
            jit(_summed(function, mesh, config.compute.accumulation))
            for function in (self._through_sampler, self._denoising)
        ]
        self._add, self._finish = jit(added), jit(self._updated, donate_argnums=0)

    def _prior(self, weights: PyTree) -> PyTree:
        prior = with_weights(self._network, weights).as_prior()
        return for_gradients(prior) if self._platform == "cpu" else prior

    def _through_sampler(self, weights: PyTree, batch: PyTree) -> Total:
        examples, schedule = batch[0], jax.tree.map(lambda leaf: leaf[0], batch[1])

        def loss_of(weights: PyTree) -> tuple[jax.Array, jax.Array]:
            most = max(self._config.sampler.steps)
            outcomes = solved_together(self._prior(weights), examples, schedule, most)
            errors, forecasts = over_examples(
                losses, outcomes, examples.window, examples.kspace, examples.lesions
            )
            return (errors + forecasts).sum(), errors

        gradient, errors = jax.grad(loss_of, has_aux=True)(weights)
        return Total(gradient, errors.sum(where=jnp.isfinite(errors)), jnp.isfinite(errors).sum())

    def _denoising(self, weights: PyTree, batch: PyTree) -> Total:
        data, noise = self._config.data, self._config.noise

        def loss_for(prior: PyTree, cuts: PyTree, seed: jax.Array) -> jax.Array:
            has_echoes = data.gradient_echo_fraction > 0
            clean = augmented(cuts, patch=data.patch, channels=2, gradient_echoes=has_echoes)
            noisy, sigma = add_noise(jax.random.key(seed), clean, noise)
            return denoising_loss(prior.network, jnp.asarray(clean.images), noisy, sigma, noise.weighting)

        def loss_of(weights: PyTree) -> jax.Array:
            each = over_examples(functools.partial(loss_for, self._prior(weights)), cuts, seeds)
            return (each * is_clean).sum()

        cuts, seeds, is_clean = batch
        return Total(jax.grad(loss_of)(weights), jnp.zeros(()), is_clean.sum())

    def _updated(
        self, state: TrainState, scans: Total, patches: Total, seconds: ArrayLike
    ) -> tuple[TrainState, jax.Array]:
        weight = self._config.sampler.denoising_weight * patches.examples / self._config.batch_size
        gradient = optax.tree.add(_with_length(scans.gradient, 1), _with_length(patches.gradient, weight))
        return self._update(state, gradient, seconds), 10 ** (scans.error / scans.examples / 10)

    def lowered(self, state: TrainState, batch: Runs) -> list[jax.stages.Lowered]:
        """The two large programs for this kind of batch. Once they are compiled, a call finds them."""
        return [
            program.lower(state.weights, inputs, 0)
            for program, inputs in zip(self._gradients, (batch[:2], _patches_of(batch)), strict=True)
        ]

    def __call__(self, state: TrainState, batch: Runs, seconds: float) -> tuple[TrainState, jax.Array]:
        totals = []
        for program, inputs in zip(self._gradients, (batch[:2], _patches_of(batch)), strict=True):
            parts = (program(state.weights, inputs, n) for n in range(self._config.compute.accumulation))
            totals.append(functools.reduce(self._add, parts))
        return self._finish(state, *totals, seconds)
