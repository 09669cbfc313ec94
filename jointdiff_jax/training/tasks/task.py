"""What a run needs to know of the model that it trains."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax.sharding import Mesh
from jax.typing import ArrayLike
from ml_collections import ConfigDict

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.guide import Guide
from jointdiff_jax.prior.model import build_network, guide_of
from jointdiff_jax.training.config import flatten
from jointdiff_jax.training.scans.sources import Scans
from jointdiff_jax.training.step import Term, Total, TrainState, with_weights
from jointdiff_jax.training.widening import is_wider, widened

_FINE_TUNING_STEPS, _FINE_TUNING_WARMUP = 2000, 100
_OF_PATCHES = (
    "noise. data.patch data.augment data.centre_crop data.zoom data.complex_fr data.gradient_echo_fr"
)


class Task:
    """A task brings its recipe, its network, its data and its loss. The defaults here are a prior's."""

    defaults: ClassVar[Callable[[], ConfigDict]]
    load: ClassVar[Callable[[Any], Any]] = load_prior
    result_name = "prior.npz"

    def __init__(self, source: Any, config: ConfigDict) -> None:
        self.source, self.config = source, config

    @classmethod
    def fine_tuning(cls, config: ConfigDict, init: Any, *, has_file: bool) -> dict[str, Any]:
        """The fields that `init` sets. Without a config file, a run follows the recipe that it records."""
        recipe = flatten(init.card.get("recipe", {}))
        inherited = (*_OF_PATCHES.split(), *("batch_size", "optimizer.") * ("sampler.steps" not in recipe))
        fields = {name: value for name, value in recipe.items() if name.startswith(inherited)}
        warmup = min(fields.get("optimizer.warmup_steps", config.optimizer.warmup_steps), _FINE_TUNING_WARMUP)
        return {} if has_file else fields | {"steps": _FINE_TUNING_STEPS, "optimizer.warmup_steps": warmup}

    @classmethod
    def scans_among(cls, files: dict[str, Path], config: ConfigDict) -> Scans | None:
        """None if the files are to be read as magnitude images."""
        return None

    @classmethod
    def fresh_network(cls, config: ConfigDict) -> PyTree:
        options = {name: config.compute[name] for name in ("dtype", "remat") if name in config.compute}
        return build_network(config.network.to_dict(), seed=config.seed, **options)

    def starting_network(self, init: Any = None, *, is_resumed: bool = False) -> PyTree:
        fresh = functools.partial(self.fresh_network, self.config)
        if init is None and not is_resumed:
            return self.trainable(fresh(), None)
        # Drawing random weights takes many seconds.
        network = jax.tree.map(lambda x: jax.device_put(np.zeros(x.shape, x.dtype)), nnx.eval_shape(fresh))
        if init is not None:
            init = (
                widened(init, fresh()) if is_wider(self.config.network.to_dict(), init.architecture) else init
            )
            network = with_weights(network, nnx.to_pure_dict(nnx.state(getattr(init, "network", init))))
        return self.trainable(network, guide_of(init))

    def trainable(self, network: PyTree, guide: Guide | None) -> PyTree:
        return network

    def local_batch(self, step: int, examples: Sequence[int]) -> PyTree:
        """On the host: these examples of a step's batch, stacked."""
        raise NotImplementedError

    def one_of_each_kind(self, steps: range) -> list[int]:
        """Steps for whose batches it pays to compile ahead."""
        return []

    def loss(
        self, key: jax.Array, network: PyTree, batch: PyTree, part: Callable[[PyTree], PyTree]
    ) -> jax.Array:
        """The mean over a part of the batch."""
        raise NotImplementedError

    def terms(self, network: PyTree, mesh: Mesh) -> list[Term]:
        """The programs whose gradients add up to a step's."""
        parts = self.config.compute.accumulation

        def term(state: TrainState, batch: PyTree, number: ArrayLike) -> Total:
            def part(whole: PyTree) -> PyTree:
                """Parts are interleaved, so that each has examples on every device."""
                return jax.tree.map(
                    lambda x: jnp.asarray(x).reshape(-1, parts, *x.shape[1:])[:, number], whole
                )

            key = jax.random.fold_in(jax.random.wrap_key_data(state.key), state.step)
            loss, gradient = jax.value_and_grad(
                lambda at: self.loss(key, with_weights(network, at), batch, part)
            )(state.weights)
            return Total(optax.tree.scale(self.gradient_scale(network) / parts, gradient), loss, 1)

        return [term]

    def inputs(self, batch: PyTree) -> list[PyTree]:
        """On the devices: from a whole batch, what each term takes."""
        return [batch]

    def gradient_scale(self, network: PyTree) -> float:
        return 1.0

    def last_transformations(self) -> list[optax.GradientTransformation]:
        """Of the optimiser's updates."""
        return []

    def reported(self, loss: Any) -> Any:
        return loss

    def validation_loss(self, network: PyTree) -> float:
        raise NotImplementedError

    def write_result(self, network: PyTree, card: dict[str, Any], guide: Guide | None, path: Path) -> None:
        """`guide` is that of the prior which the run began from."""
        raise NotImplementedError
