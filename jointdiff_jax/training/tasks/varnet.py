"""Train a variational network on fully sampled multi-coil k-space, for structural similarity."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from ml_collections import ConfigDict

from jointdiff_jax.aliases import Array, PyTree
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.mask_file import mask_for
from jointdiff_jax.io.scan import middle, reference_image
from jointdiff_jax.physics.model import rss
from jointdiff_jax.pipeline.batches import stacked
from jointdiff_jax.prior.convolution import with_quick_gradients
from jointdiff_jax.prior.guide import Guide
from jointdiff_jax.training.config import varnet_config
from jointdiff_jax.training.scans.sources import Scans
from jointdiff_jax.training.tasks.task import Task
from jointdiff_jax.varnet.file import load_varnet, save_varnet
from jointdiff_jax.varnet.network import VarNet

_WINDOW = 7


class Examples(NamedTuple):
    kspace: Array  # (batch, coil, row, column), with missing columns, and scaled to a target that peaks at 1
    mask: Array  # (batch, row, column)
    target: Array  # (batch, fewer rows, fewer columns)


def structural_similarity(image: jax.Array, target: jax.Array) -> jax.Array:
    """Of two images (row, column) with a range of 1, as scikit-image has it."""

    def mean(values: jax.Array) -> jax.Array:
        return jax.lax.reduce_window(values, 0.0, jax.lax.add, (_WINDOW,) * 2, (1, 1), "VALID") / _WINDOW**2

    a, b, unbiased = mean(image), mean(target), _WINDOW**2 / (_WINDOW**2 - 1)
    covariance, variances = mean(image * target) - a * b, mean(image**2 + target**2) - a**2 - b**2
    structure = (2 * unbiased * covariance + 0.03**2) / (unbiased * variances + 0.03**2)
    return jnp.mean(structure * (2 * a * b + 0.01**2) / (a**2 + b**2 + 0.01**2))


def varnet_loss(network: VarNet, batch: Examples) -> jax.Array:
    network = with_quick_gradients(network)

    def one(kspace: Array, mask: Array, target: Array) -> jax.Array:
        image = rss(network.coil_images(kspace, mask, unroll=True)[0])
        return 1 - structural_similarity(image[*map(middle, image.shape, target.shape)], jnp.asarray(target))

    return jax.vmap(one)(*batch).mean()


_loss = tuned_jit(varnet_loss)


class VarNetTask(Task):
    defaults, load, result_name = varnet_config, load_varnet, "varnet.safetensors"

    @classmethod
    def scans_among(cls, files: dict[str, Path], config: ConfigDict) -> Scans | None:
        return Scans.among(files, config.data, must_be_full=True)

    @classmethod
    def fresh_network(cls, config: ConfigDict) -> VarNet:
        if not config.data.patterns:
            raise InputError("data.patterns is empty. Name the patterns that the network is to learn.")
        sizes = {name: size for name, size in config.network.items() if name != "name"}
        return VarNet(**sizes, rngs=nnx.Rngs(config.seed))

    def _example(self, index: int, rng: np.random.Generator) -> Examples:
        path, number, *_ = self.source.slices[index]
        with open_scan(path, slices=str(number)) as scan:
            pattern = str(rng.choice(self.config.data.patterns.split(",")))
            kspace, mask = scan.read_slice(number), mask_for(scan, pattern, seed=int(rng.integers(2**32)))[0]
            target = reference_image(scan, kspace)
            parts = (kspace * mask / target.max()).astype(np.complex64), mask, target / target.max()
            return Examples(*(part if scan.phase_axis else part.mT for part in parts))

    def local_batch(self, step: int, examples: Sequence[int]) -> Examples:
        seed, slices, training = self.config.seed, self.source.slices, self.source.split.training
        shapes = slices[np.random.default_rng([seed, step]).choice(training)].shapes
        pool = [index for index in training if slices[index].shapes == shapes]
        generators = (np.random.default_rng([seed, step, example + 1]) for example in examples)
        return stacked([self._example(rng.choice(pool), rng) for rng in generators])

    def loss(
        self, key: jax.Array, network: VarNet, batch: Examples, part: Callable[[PyTree], PyTree]
    ) -> jax.Array:
        return varnet_loss(network, part(batch))

    def validation_loss(self, network: Any) -> float:
        rng = np.random.default_rng(0)
        chosen = rng.permutation(self.source.split.validation)[: self.config.report.validation_examples]
        return float(np.mean([_loss(network, stacked([self._example(index, rng)])) for index in chosen]))

    def write_result(self, network: VarNet, card: dict[str, Any], guide: Guide | None, path: Path) -> None:
        save_varnet(network, path, card)
