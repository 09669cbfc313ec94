"""Train a variational network on fully sampled multi-coil k-space, for structural similarity."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from jointdiff_jax.aliases import Array
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.mask_file import mask_for
from jointdiff_jax.io.scan import middle, reference_image
from jointdiff_jax.physics.model import rss
from jointdiff_jax.prior.convolution import with_quick_gradients
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.scans import sources
from jointdiff_jax.varnet.file import save_varnet
from jointdiff_jax.varnet.network import VarNet

_WINDOW = 7


class Scans(NamedTuple):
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


def varnet_loss(network: VarNet, batch: Scans) -> jax.Array:
    network = with_quick_gradients(network)

    def one(kspace: Array, mask: Array, target: Array) -> jax.Array:
        image = rss(network.coil_images(kspace, mask, unroll=True)[0])
        return 1 - structural_similarity(image[*map(middle, image.shape, target.shape)], jnp.asarray(target))

    return jax.vmap(one)(*batch).mean()


_loss = tuned_jit(varnet_loss)


class VarNetTask:
    def __init__(self, source: sources.Scans, config: ConfigDict) -> None:
        self.source, self._config, self._slices = source, config, source.slices
        self._alike = collections.defaultdict(list)
        for index in source.split.training:
            self._alike[self._slices[index].shapes].append(index)

    def _example(self, index: int, rng: np.random.Generator) -> Scans:
        path, number, *_ = self._slices[index]
        with open_scan(path, slices=str(number)) as scan:
            pattern = str(rng.choice(self._config.data.patterns.split(",")))
            kspace, mask = scan.read_slice(number), mask_for(scan, pattern, seed=int(rng.integers(2**32)))[0]
            target = reference_image(scan, kspace)
            parts = (
                (kspace * mask / target.max()).astype(np.complex64),
                mask,
                target / target.max(),
            )
            return Scans(*(part if scan.phase_axis else part.mT for part in parts))

    def local_batch(self, step: int, examples: Sequence[int]) -> Scans:
        first = np.random.default_rng([self._config.seed, step]).choice(self.source.split.training)
        pool = self._alike[self._slices[first].shapes]
        generators = (np.random.default_rng([self._config.seed, step, example + 1]) for example in examples)
        return jax.tree.map(
            lambda *parts: np.stack(parts), *(self._example(rng.choice(pool), rng) for rng in generators)
        )

    def prepare(self, batch: Scans) -> Scans:
        return batch

    def validation_loss(self, network: Any) -> float:
        rng = np.random.default_rng(0)
        chosen = rng.permutation(self.source.split.validation)[: self._config.report.validation_examples]
        batches = (jax.tree.map(lambda part: part[None], self._example(index, rng)) for index in chosen)
        return float(np.mean([_loss(network, batch) for batch in batches]))

    def write_result(self, network: Any, card: dict[str, Any], folder: RunFolder) -> None:
        save_varnet(network, folder.result, card)
