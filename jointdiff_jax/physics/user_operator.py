"""A user's linear map as an `Operator`: its scale, weights and adjoint are found from `forward` alone."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.aliases import Array, static
from jointdiff_jax.compilation import single_precision, tuned_jit
from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.fourier import centred_ifft, transfer_function
from jointdiff_jax.physics.model import energy
from jointdiff_jax.physics.noise import frequencies
from jointdiff_jax.physics.operator import Operator

_PROBES, _DENSITY_ITERATIONS, _NORM_ITERATIONS = 64, 6, 12


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UserOperator(Operator):
    arrays: list[Any]  # the leaves of the user's pytree, with None for each that is no array
    tree: Any = static()  # its structure, and those other leaves
    shape: tuple[int, int] = dataclasses.field(default=(0, 0), metadata={"static": True})
    weights: Array = dataclasses.field(default_factory=lambda: np.ones(()))
    gain: Array | float = 1.0

    def forward(self, images: jax.Array) -> jax.Array:
        structure, others = self.tree
        operator = structure.unflatten(
            b if a is None else a for a, b in zip(self.arrays, others, strict=True)
        )
        samples = operator.forward(images.reshape(-1, *self.shape)).astype(jnp.complex64)
        return self.gain * samples.reshape(*images.shape[:-2], -1, samples.shape[-1])


class Probed(NamedTuple):
    operator: UserOperator
    frequencies: Any  # of each sample, in cycles per pixel
    centre: Any  # (row, column) of k-space: how fully each point is measured, in the middle of the image


def _waves(seed: int, shape: tuple[int, ...]) -> jax.Array:
    return jnp.exp(2j * np.pi * jax.random.uniform(jax.random.key(seed), (_PROBES, *shape)))


def _probed(operator: UserOperator, is_measured: jax.Array) -> Probed:
    """Pipe and Menon's weights, as for a trajectory, with the samples' overlaps from random probes."""
    shape, spectra = operator.shape, _waves(0, operator.shape)
    powers, sharp = (
        energy(operator.forward(centred_ifft(f * spectra))).mean(0) for f in (1, frequencies(shape))
    )
    is_measured &= powers > 1e-6 * powers.max()
    operator = dataclasses.replace(operator, gain=jax.lax.rsqrt(powers.mean(where=is_measured)))
    probes = _waves(1, powers.shape)

    def refine(_: int, weights: jax.Array) -> jax.Array:
        overlap = energy(operator.forward(operator.adjoint(jnp.sqrt(weights) * probes))).mean(0)
        return jnp.where(is_measured, weights / jnp.maximum(overlap, weights), 0)

    weights = jax.lax.fori_loop(0, _DENSITY_ITERATIONS, refine, jnp.float32(is_measured))
    normal = dataclasses.replace(operator, weights=weights).normal
    largest = jax.lax.fori_loop(0, _NORM_ITERATIONS, lambda _, z: normal(z / jnp.linalg.norm(z)), spectra[0])
    operator = dataclasses.replace(operator, weights=weights / jnp.maximum(jnp.linalg.norm(largest), 1))
    return Probed(operator, jnp.sqrt(sharp / powers), transfer_function(operator, shape, shape))


def _nonlinearity(operator: UserOperator) -> jax.Array:
    """Mixing the coils before and after must give the same."""
    mix, images = functools.partial(jnp.tensordot, _waves(0, (2,))[:3], axes=1), _waves(1, operator.shape)[:2]
    before, after = operator.forward(mix(images)), mix(operator.forward(images))
    return jnp.linalg.norm(before - after) / jnp.linalg.norm(after)


_probe = single_precision(tuned_jit(_probed))
_measure_nonlinearity = single_precision(tuned_jit(_nonlinearity))


def wrapped(operator: Any, shape: tuple[int, int]) -> tuple[UserOperator, tuple[int, ...]]:
    """And the shape of one coil's samples."""
    leaves, structure = jax.tree.flatten(operator)
    if not hasattr(operator, "forward") or any(leaf is operator for leaf in leaves):
        raise InputError("The operator must be a pytree with a method `forward`. Make it a NamedTuple.")
    arrays = [jax.device_get(jnp.asarray(leaf)) if hasattr(leaf, "dtype") else None for leaf in leaves]
    others = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
    ours = UserOperator(arrays, (structure, others), shape)
    try:
        samples = jax.eval_shape(operator.forward, jax.ShapeDtypeStruct((1, *shape), jnp.complex64))
        if not _measure_nonlinearity(ours) < 0.01:
            raise ValueError("it is zero, is not linear over complex numbers, or treats coils differently")
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        raise InputError(
            f"The operator's `forward` must be JAX code that maps images (coil, {shape[0]}, {shape[1]}) "
            f"linearly to samples (coil, ...), alike for any number of coils. It fails with: {error}"
        ) from error
    return ours, samples.shape[1:]


def probe(operator: UserOperator, is_measured: np.ndarray) -> Probed:
    """On the host. The samples must then be multiplied by the operator's gain."""
    return jax.device_get(_probe(operator, is_measured))
