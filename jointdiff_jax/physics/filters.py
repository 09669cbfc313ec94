"""Separable linear filters as two matrix products."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.linear_algebra import matmul


def separable(along_rows: ArrayLike, images: jax.Array, along_columns: ArrayLike) -> jax.Array:
    """Apply matrices (new rows, rows) and (new columns, columns) to images (..., row, column)."""

    def whole(images: jax.Array) -> jax.Array:
        # Not an einsum, which transposes the images first and takes three times as long.
        return matmul(along_rows, matmul(images, jnp.transpose(along_columns)))

    def in_parts(images: jax.Array) -> jax.Array:
        return jax.lax.complex(whole(images.real), whole(images.imag))

    if jnp.iscomplexobj(images) and not jnp.iscomplexobj(along_rows):
        return jax.lax.platform_dependent(images, cuda=whole, default=in_parts)
    return whole(images)


def gaussian_rows(size: int, width: ArrayLike) -> jax.Array:
    places = jnp.arange(size, dtype=jnp.float32)
    distance = (places[:, None] - places) / width
    rows = jnp.where(jnp.abs(distance) < 5, jnp.exp(-(distance**2) / 2), 0)
    return rows / rows.sum(1, keepdims=True)


def blur(images: jax.Array, width: ArrayLike) -> jax.Array:
    """The local mean of (..., row, column) under a Gaussian whose deviation is `width` pixels."""
    rows, columns = images.shape[-2:]
    return separable(gaussian_rows(rows, width), images, gaussian_rows(columns, width))
