"""A training step through the sampler: every device takes its scans, and their gradients are averaged."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
    error: ArrayLike = 0.0  # in dB, of the scans for which it is finite
    scans: ArrayLike = 0  # their number


def _with_length(gradient: PyTree, length: ArrayLike) -> PyTree:
    """Scans differ widely, so each group of them gets one vote, or none if its gradient is not finite."""
    norm = optax.tree.norm(gradient)
    return jax.tree.map(
        lambda leaf: jnp.where(jnp.isfinite(norm), leaf * (length / (norm + 1e-12)), 0), gradient
    )


def _summed(
    function: Callable[[PyTree, PyTree], Total], mesh: Mesh, config: ConfigDict
) -> Callable[..., Total]:
    """(weights, batch, part) -> the sum of `function` over the groups in that part of a batch."""
    parts = config.compute.accumulation
    size = math.gcd(config.sampler.scans_per_vote, config.batch_size // (parts * mesh.size))

    def on_device(weights: PyTree, batch: PyTree, part: jax.Array) -> Total:
        groups = jax.tree.map(lambda leaf: leaf.reshape(-1, parts, size, *leaf.shape[1:])[:, part], batch)
        totals = over_examples(functools.partial(function, weights), groups)
        return jax.lax.psum(jax.tree.map(lambda leaf: leaf.sum(0), totals), "batch")

    # Left to itself, XLA would give every device all the FFTs.
    specs = _WHOLE, _EXAMPLES, _WHOLE
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=_WHOLE, check_vma=False)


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
            jit(_summed(function, mesh, config)) for function in (self._through_sampler, self._denoising)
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
        gradient = _with_length(gradient, len(errors) / self._config.batch_size)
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
        length = self._config.sampler.denoising_weight * is_clean.sum() / self._config.batch_size
        return Total(_with_length(jax.grad(loss_of)(weights), length))

    def _updated(self, state: TrainState, total: Total, seconds: ArrayLike) -> tuple[TrainState, jax.Array]:
        return self._update(state, total.gradient, seconds), 10 ** (jnp.divide(total.error, total.scans) / 10)

    def _calls(self, batch: Runs) -> list[tuple[Any, PyTree]]:
        """The programs and their inputs. Only the first compiles for each kind of scan."""
        inputs = (batch.examples, batch.schedule), (batch.patches, batch.examples.seed, batch.is_clean)
        return list(zip(self._gradients, inputs, strict=True))

    def lowered(self, state: TrainState, batch: Runs) -> list[jax.stages.Lowered]:
        """The two large programs for this kind of batch. Once they are compiled, a call finds them."""
        return [program.lower(state.weights, inputs, 0) for program, inputs in self._calls(batch)]

    def __call__(self, state: TrainState, batch: Runs, seconds: float) -> tuple[TrainState, jax.Array]:
        totals = (
            program(state.weights, inputs, part)
            for part in range(self._config.compute.accumulation)
            for program, inputs in self._calls(batch)
        )
        return self._finish(state, functools.reduce(self._add, totals), seconds)
