"""The solvers for positive definite systems that every sampler uses."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.control_flow import varying_like

LinearMap = Callable[[jax.Array], jax.Array]

# A GPU's default rounds the factors to 10 bits, which a network bears and the physics does not.
_product = functools.partial(jnp.matmul, precision="highest")
_RIDGE = 1e-6  # a few roundings in single precision


@jax.jit  # so that products of one size are traced once
def matmul(left: ArrayLike, right: ArrayLike) -> jax.Array:
    """In full precision. On a GPU it is a complex product, which XLA leaves to cuBLAS.

    For real ones it would write and tune kernels of its own, and can take minutes over one.
    """
    if jnp.iscomplexobj(left) or jnp.iscomplexobj(right):
        return _product(left, right)
    return jax.lax.platform_dependent(
        left, right, cuda=lambda left, right: _product(left + 0j, right).real, default=_product
    )


def _ratio(numerator: jax.Array, denominator: jax.Array) -> jax.Array:
    return numerator / jnp.where(denominator > 1e-30, denominator, jnp.inf)


def conjugate_gradient(
    matrix: LinearMap,
    right: jax.Array,
    preconditioner: LinearMap,
    steps: int,
    *,
    axes: tuple[int, ...] = (-2, -1),
    shift: ArrayLike | None = None,
) -> jax.Array:
    """Take `steps` steps from zero towards the x with (A + shift P^-1) x = right. P is never inverted.

    A system spans `axes`, and has step sizes of its own. `jax.scipy.sparse.linalg.cg` would share them among
    all coils, and spend a transform on its zero start.
    """

    def inner(a: jax.Array, b: jax.Array) -> jax.Array:
        return (a.real * b.real + a.imag * b.imag).sum(axes, keepdims=True)

    def step(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        solution, residual, direction, preimage, previous = carry  # direction = P preimage
        preconditioned = preconditioner(residual)
        alignment = inner(residual, preconditioned)
        memory = _ratio(alignment, previous)
        direction = preconditioned + memory * direction
        mapped = matrix(direction)
        if shift is not None:
            preimage = residual + memory * preimage
            mapped += shift * preimage
        size = _ratio(alignment, inner(direction, mapped))
        return solution + size * direction, residual - size * mapped, direction, preimage, alignment

    zero = jnp.zeros_like(right)
    return jax.lax.fori_loop(0, steps, step, (zero, right, zero, zero, inner(zero, zero)))[0]


def _eliminated(matrices: jax.Array, block: int) -> jax.Array:
    """Gauss and Jordan's inverse in place, `block` rows at a time."""
    size = matrices.shape[-1]

    def eliminate(index: jax.Array, partial: jax.Array) -> jax.Array:
        first = index * block
        unit = (first + jnp.arange(block)[:, None] == jnp.arange(size)).astype(partial.dtype)
        rows, columns = (
            jax.lax.dynamic_slice_in_dim(partial, first, block, axis, allow_negative_indices=False)
            for axis in (-2, -1)
        )
        pivot = jax.lax.dynamic_slice_in_dim(rows, first, block, -1, allow_negative_indices=False)
        if block == 1:
            return partial - (columns - unit.T) * ((rows + unit) * (1 / pivot.real))
        return partial - matmul(columns - unit.T, matmul(_eliminated(pivot, 1), rows + unit))

    return jax.lax.fori_loop(0, size // block, eliminate, matrices)


def _inverse_factor(matrices: jax.Array) -> jax.Array:
    identity = jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)
    return jax.lax.linalg.triangular_solve(
        jnp.linalg.cholesky(matrices), identity, left_side=True, lower=True
    )


def _by_cholesky(matrices: jax.Array) -> jax.Array:
    root = _inverse_factor(matrices)
    return matmul(root.conj().mT, root)


def _in_turn_on_a_cpu(function: Callable[[jax.Array], Any], matrix: jax.Array) -> Any:
    """Under `vmap`: see `inverse`. There is then no gradient."""
    one_by_one = jax.custom_batching.sequential_vmap(function)
    return jax.lax.platform_dependent(matrix, cpu=one_by_one, default=function)


def eigh(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rising eigenvalues and their vectors."""
    return _in_turn_on_a_cpu(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrix)


def inverse_root(matrix: jax.Array) -> jax.Array:
    """The R for which R* R inverts one positive definite matrix that is too ill-conditioned for `inverse`.

    Take b* A^-1 b as |R b|^2. Through the inverse itself, rounding would grow by the condition number.
    The diagonal is raised by a small share, and by more for as long as rounding has left it indefinite.
    """

    def attempt(state: tuple) -> tuple:
        raised = matrix + jnp.diag(state[0] * jnp.diag(matrix))
        return 10 * state[0], _in_turn_on_a_cpu(_inverse_factor, raised)

    def has_failed(state: tuple) -> jax.Array:
        return (state[0] < 1) & ~jnp.isfinite(state[1]).all()

    return jax.lax.while_loop(
        has_failed, attempt, (varying_like(_RIDGE, matrix), jnp.full_like(matrix, jnp.nan))
    )[1]


def inverse(matrices: jax.Array, *, block: int = 1) -> jax.Array:
    """Of positive definite matrices (..., n, n). `block` divides n, and speeds up large ones on a CPU.

    There LAPACK's batched kernels wait on the thread pool that they run in, and hang with several devices.
    """
    scale = jax.lax.rsqrt(jnp.maximum(jnp.diagonal(matrices, axis1=-2, axis2=-1).real, 1e-30))
    scale = scale[..., None] * scale[..., None, :]
    on_cpu = functools.partial(_eliminated, block=block)
    return scale * jax.lax.platform_dependent(matrices * scale, cpu=on_cpu, default=_by_cholesky)


def pointwise(images: jax.Array, kernel: jax.Array, *_: Any, **__: Any) -> jax.Array:
    """A `dot_general` for Flax's linear layers on images (batch, row, column, in).

    On a GPU it is a 1 x 1 convolution. XLA would fuse a product with the reordering of pixels after it, and
    for most batches then fail to compile with "Couldn't find output tile sizes".
    """

    def as_convolution(images: jax.Array, kernel: jax.Array) -> jax.Array:
        layout = ("NHWC", "HWIO", "NHWC")
        return jax.lax.conv_general_dilated(
            images, kernel[None, None], (1, 1), "VALID", dimension_numbers=layout
        )

    return jax.lax.platform_dependent(images, kernel, cpu=jnp.matmul, default=as_convolution)
