"""Put a trained compact network into a wider one, which then computes the same."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from flax import nnx

from jointdiff_jax.aliases import Array
from jointdiff_jax.prior.compact import CompactNet
from jointdiff_jax.prior.model import Prior

# Along a weight's inputs and its outputs: in how many groups the channels lie, for pixels or scale and shift.
_GROUPS = {"down": (4, 1), "up": (1, 4), "modulation": (1, 2)}


def is_wider(wanted: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    """Of two architectures. NCSN++ normalises groups of channels, which new ones would change."""
    if not wanted["name"] == given["name"] == "compact" or len(wanted["widths"]) != len(given["widths"]):
        return False
    growth = np.subtract(wanted["widths"], given["widths"])
    return bool(growth.min() >= 0 and growth.any())


def _old_places(old: int, new: int, groups: int) -> np.ndarray:
    return (np.arange(groups)[:, None] * (new // groups) + np.arange(old // groups)).ravel()


def _embedded(old: Array, fresh: Array, groups: tuple[int, int] = (1, 1)) -> np.ndarray:
    """New channels keep their fresh weights, so that they can learn, but the old ones do not hear them."""
    weight, outputs = np.array(fresh), _old_places(old.shape[-1], fresh.shape[-1], groups[1])
    if weight.ndim == 1:
        weight[outputs] = old
        return weight
    weight[..., outputs] = 0
    weight[..., _old_places(old.shape[-2], fresh.shape[-2], groups[0])[:, None], outputs] = old
    return weight


def widened(prior: Prior, fresh: CompactNet) -> Prior:
    """`fresh` is untrained, and at least as wide at each level."""

    def embedded(path: tuple, old: Array, new: Array) -> jax.Array:
        names = [getattr(entry, "key", None) for entry in path]
        groups = next((_GROUPS[name] for name in names if name in _GROUPS), (1, 1))
        return jax.device_put(_embedded(old, new, groups))

    network = nnx.clone(fresh)
    weights = (nnx.to_pure_dict(nnx.state(one)) for one in (prior.network, fresh))
    nnx.update(network, jax.tree.map_with_path(embedded, *weights))
    shapes = fresh.guide_shapes()
    guide = {
        name: _embedded(old, np.zeros(shapes.get(name, old.shape), np.float32))
        for name, old in (prior.guide or {}).items()
    }
    return dataclasses.replace(prior, network=network, guide=guide or None)
