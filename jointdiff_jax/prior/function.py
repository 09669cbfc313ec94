"""A user's own denoiser as an argument of compiled programs, which must follow its changes."""

import collections

import jax

from jointdiff_jax.identity import digest
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser


@jax.tree_util.register_static
class _Function:
    """A function that may close over weights. Programs hold it as it was when they were traced."""

    def __init__(self, function: Denoiser) -> None:
        self.function = function
        self._digests: dict[tuple, str] = {}

    def _digest(self, kinds: tuple) -> str:
        with jax.enable_x64(False):
            traced = jax.make_jaxpr(lambda *inputs: self.function(*inputs))(*kinds)  # new, so never cached
        return digest(str(traced.jaxpr), list(map(_numbers, traced.consts)))

    def __call__(self, image: jax.Array, sigma: jax.Array) -> jax.Array:
        kinds = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in (image, sigma))
        self._digests[kinds] = self._digest(kinds)
        return self.function(image, sigma)

    def is_unchanged(self) -> bool:
        return all(self._digest(kinds) == known for kinds, known in list(self._digests.items()))


def _numbers(array: jax.Array) -> jax.Array:
    with jax.ensure_compile_time_eval():
        return (
            jax.random.key_data(array) if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key) else array
        )


_recent: collections.deque[_Function] = collections.deque(maxlen=16)


def as_pytree(denoiser: Denoiser) -> Denoiser:
    """A pytree of arrays, such as a Flax module, is one already, and its new weights compile nothing."""
    leaves = jax.tree.leaves(denoiser)
    if isinstance(denoiser, Prior) or (leaves and all(hasattr(leaf, "dtype") for leaf in leaves)):
        return denoiser
    for known in _recent:
        if known.function == denoiser and known.is_unchanged():
            return known
    _recent.appendleft(_Function(denoiser))
    return _recent[0]
