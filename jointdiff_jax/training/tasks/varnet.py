"""Train a variational network on fully sampled multi-coil k-space, for structural similarity."""

import collections
import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict

from jointdiff_jax.aliases import Array
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.errors import InputError
from jointdiff_jax.fingerprints import as_text, fingerprint
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.mask_file import mask_for
from jointdiff_jax.io.scan import middle, reference_image
from jointdiff_jax.physics.masks import is_fully_sampled
from jointdiff_jax.physics.model import rss
from jointdiff_jax.prior.convolution import with_quick_gradients
from jointdiff_jax.training.data.catalogue import subject_of
from jointdiff_jax.training.data.split import split_by_subject
from jointdiff_jax.training.run.folder import RunFolder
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


class _Slice(NamedTuple):
    path: Path
    number: int
    subject: str
    shapes: tuple[object, ...]  # examples of one batch must agree in these
    fingerprint: bytes


def _patient(path: Path) -> str:
    if not h5py.is_hdf5(path):
        return ""
    with h5py.File(path, "r") as file:
        return str(file.attrs.get("patient_id", ""))


class VarNetTask:
    def __init__(self, files: dict[str, Path], config: ConfigDict) -> None:
        self._config, self._slices = config, list[_Slice]()
        for name, path in files.items():
            try:
                self._slices += self._survey(name, path) if path.suffix != ".hdr" else []
            except InputError as error:
                warnings.warn(f"skipped {error}", stacklevel=1)
        if not self._slices:
            raise InputError(
                "No scans were found. Name a folder of fully sampled Cartesian multi-coil k-space."
            )
        self.split = split_by_subject([entry.subject for entry in self._slices], config.data)
        self.seen = as_text(self._slices[index].fingerprint for index in self.split.training)
        self.digest = hashlib.sha256(b"".join(entry.fingerprint for entry in self._slices)).hexdigest()
        self._alike = collections.defaultdict(list)
        for index in self.split.training:
            self._alike[self._slices[index].shapes].append(index)

    def _survey(self, name: str, path: Path) -> list[_Slice]:
        with open_scan(path) as scan:
            subject = subject_of(name, _patient(path), self._config.data.subject_pattern)
            count = min(self._config.data.central_slices or scan.shape[0], scan.shape[0])
            found = []
            for number in range(scan.shape[0])[middle(scan.shape[0], count)]:
                kspace = scan.read_slice(number)
                if scan.trajectory is not None or not is_fully_sampled(
                    np.asarray(kspace.any(0)), scan.support
                ):
                    raise InputError(f"{path}: it is not fully sampled on a grid, so it gives no target.")
                target = reference_image(scan, kspace)
                shapes = (kspace.shape, target.shape, scan.phase_axis)
                found.append(_Slice(path, number, subject, shapes, fingerprint(target / target.max())))
            return found

    def describe(self) -> str:
        training, validation, subjects, held_out = self.split
        return (
            f"training: {len(training)} slices of {len(subjects)} subject(s), {len(self._alike)} shape(s)\n"
            f"validation: {len(validation)} slices of {len(held_out)} subject(s)"
        )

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
        first = np.random.default_rng([self._config.seed, step]).choice(self.split.training)
        pool = self._alike[self._slices[first].shapes]
        generators = (np.random.default_rng([self._config.seed, step, example + 1]) for example in examples)
        return jax.tree.map(
            lambda *parts: np.stack(parts), *(self._example(rng.choice(pool), rng) for rng in generators)
        )

    def prepare(self, batch: Scans) -> Scans:
        return batch

    def validation_loss(self, network: Any) -> float:
        rng = np.random.default_rng(0)
        chosen = rng.permutation(self.split.validation)[: self._config.report.validation_examples]
        batches = (jax.tree.map(lambda part: part[None], self._example(index, rng)) for index in chosen)
        return float(np.mean([_loss(network, batch) for batch in batches]))

    def write_result(self, network: Any, card: dict[str, Any], folder: RunFolder) -> None:
        save_varnet(network, folder.result, card)
