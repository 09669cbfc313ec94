"""The network that a run starts from."""

import jax
import numpy as np
from flax import nnx
from ml_collections import ConfigDict

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.prior.model import Prior, build_network
from jointdiff_jax.training.checks import check_fields, check_fit
from jointdiff_jax.training.config import FAST, VARNET, model_of
from jointdiff_jax.training.run.parallel import devices_for
from jointdiff_jax.training.step import with_weights
from jointdiff_jax.training.tasks.sampler import GuidedNetwork, first_guide, with_later_weights
from jointdiff_jax.training.widening import is_wider, widened
from jointdiff_jax.varnet.network import VarNet


def checked_shapes(config: ConfigDict) -> PyTree:
    """The network without its values."""
    check_fields(config)
    shapes = nnx.eval_shape(lambda: _fresh_network(config))
    check_fit(config, shapes, devices=len(devices_for(config)))
    return shapes


def _fresh_network(config: ConfigDict) -> PyTree:
    if model_of(config) == VARNET:
        sizes = {name: size for name, size in config.network.items() if name != "name"}
        return VarNet(**sizes, rngs=nnx.Rngs(config.seed))
    options = {name: config.compute[name] for name in ("dtype", "remat") if name in config.compute}
    return build_network(config.network.to_dict(), seed=config.seed, **options)


def _blank_network(config: ConfigDict) -> PyTree:
    """For weights that come from a file: drawing random ones takes many seconds."""
    shapes = nnx.eval_shape(lambda: _fresh_network(config))
    return jax.tree.map(lambda leaf: jax.device_put(np.zeros(leaf.shape, leaf.dtype)), shapes)


def starting_network(config: ConfigDict, init: Prior | VarNet | None, *, is_resumed: bool) -> PyTree:
    if isinstance(init, Prior) and is_wider(config.network.to_dict(), init.architecture):
        init = widened(init, _fresh_network(config))
    network = _blank_network(config) if is_resumed or init is not None else _fresh_network(config)
    if init is not None:
        given = init.network if isinstance(init, Prior) else init
        network = with_weights(network, nnx.to_pure_dict(nnx.state(given)))
    if model_of(config) != FAST:
        return network
    guide = getattr(init, "guide", None) or first_guide(network, config.seed)
    return GuidedNetwork(network, with_later_weights(guide))
