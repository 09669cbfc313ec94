"""The prior file: an .npz of plain weight arrays and one JSON header."""

import dataclasses
import functools
import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import digest
from jointdiff_jax.prior.compact import CompactNet
from jointdiff_jax.prior.critic import SHAPES
from jointdiff_jax.prior.guide import STEP_SHAPES
from jointdiff_jax.prior.model import Prior, build_network

FORMAT_VERSION = 2
BUNDLED = Path(__file__).with_name("bundled.npz")
_HEADER, _PARTS = "jointdiff_prior", ("guide", "critic")
_DAMAGE = (ValueError, KeyError, TypeError, IndexError, EOFError, OSError, zipfile.BadZipFile, zlib.error)


def _weight_name(path: tuple[object, ...]) -> str:
    return "/".join(map(str, ("weights", *path)))


def save_prior(prior: Prior, path: os.PathLike[str] | str, *, name: str | None = None) -> None:
    """Write a prior file, for `load_prior` and `--prior`. It replaces any file at `path`.

    `name` replaces the name on the prior's card, by which results say what prior made them.
    """
    if not isinstance(prior, Prior):
        raise InputError("Only a `Prior` can be saved. Give one from `load_prior`, or one trained from it.")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(prior)):
        raise InputError("The prior's weights are not finite. Train again with a lower learning rate.")
    if name is not None:
        prior = prior.described(card=prior.card | {"name": name})
    weights = {
        _weight_name(at): np.asarray(value[...]) for at, value in nnx.to_flat_state(nnx.state(prior.network))
    }
    for part in _PARTS:
        weights |= {f"{part}/{at}": np.asarray(value) for at, value in (getattr(prior, part) or {}).items()}
    header = json.dumps(
        {"format_version": FORMAT_VERSION, **json.loads(prior.description), "checksum": digest(weights)}
    )
    arrays: dict[str, Any] = {_HEADER: np.array(header), **weights}
    with atomic_path(Path(path)) as temporary, temporary.open("wb") as file:
        np.savez(file, **arrays)


def is_prior_file(path: Path | str) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{_HEADER}.npy" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def load_prior(path: os.PathLike[str] | str | None = None) -> Prior:
    """Read a prior file; None or "bundled" gives ours."""
    if path is None or str(path) == "bundled":
        return jax.tree.map(lambda leaf: leaf, _bundled())  # a copy, to train in place
    return _migrated(load_as_stored(path))


def _migrated(prior: Prior) -> Prior:
    """A guide of format 1 has no steps for the coils, and some of format 2 have a weight that is not used."""
    if not prior.guide:
        return prior
    guide = {"coil_steps": np.zeros(STEP_SHAPES["coil_steps"], np.float32), **prior.guide}
    return dataclasses.replace(prior, guide={name: value for name, value in guide.items() if name != "floor"})


def load_as_stored(path: os.PathLike[str] | str) -> Prior:
    """Without migration."""
    if not isinstance(path, str | os.PathLike) or not Path(path).is_file():
        remedy = "Give the prior.npz that `jointdiff train` wrote."
        if str(path).startswith("bundled-"):
            remedy = "CHANGELOG.md says how to get the prior of an earlier release."
        raise InputError(f"There is no prior file {path}. {remedy}")
    try:
        if not is_prior_file(Path(path)):
            raise ValueError("no prior header")
        with np.load(path, allow_pickle=False) as arrays:
            return _assemble(dict(arrays), Path(path))
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged or is not a prior ({error}). Copy the prior.npz of the training run again."
        ) from error


@functools.cache
def _bundled() -> Prior:
    return load_prior(BUNDLED)


def _assemble(arrays: Mapping[str, np.ndarray], path: Path | str) -> Prior:
    header = json.loads(str(arrays[_HEADER]))
    if header["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} is a prior of format {header['format_version']}, newer than this jointdiff reads "
            f"({FORMAT_VERSION}). Upgrade jointdiff."
        )
    checksum = digest({name: value for name, value in arrays.items() if name != _HEADER})
    if header.get("checksum", checksum) != checksum:
        raise ValueError("its checksum is wrong")
    graph, shapes = nnx.split(nnx.eval_shape(lambda: build_network(header["architecture"])))
    weights = []
    for at, expected in nnx.to_flat_state(shapes):
        value = arrays[_weight_name(at)].astype(np.float32)
        if value.shape != expected.shape or not np.isfinite(value).all():
            raise ValueError(f"{_weight_name(at)} has the wrong shape or is not finite")
        with jax.ensure_compile_time_eval():  # or a first load inside `jit` would cache tracers
            weights.append((at, expected.replace(jax.device_put(value))))
    network = nnx.merge(graph, nnx.from_flat_state(weights))
    prior = Prior.of(
        network, architecture=header["architecture"], window=header["window"], card=header["card"]
    )
    guide, critic = (
        {
            name.partition("/")[2]: arrays[name].astype(np.float32)
            for name in arrays
            if name.startswith(f"{part}/")
        }
        for part in _PARTS
    )
    prior = dataclasses.replace(prior, guide=guide or None, critic=critic or None)
    of_guide = network.guide_shapes() if isinstance(network, CompactNet) else {}
    for part, stored, fitting in zip(
        _PARTS, (_migrated(prior).guide, critic), (of_guide, SHAPES), strict=True
    ):
        found = {name: value.shape for name, value in (stored or {}).items() if np.isfinite(value).all()}
        if stored and found != fitting:
            raise ValueError(f"its {part} does not fit its network")
    return prior
