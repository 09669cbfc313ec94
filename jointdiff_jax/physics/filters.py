"""Separable linear filters as two matrix products."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jointdiff_jax.linear_algebra import matmul


def separable(along_rows: ArrayLike, images: jax.Array, along_columns: ArrayLike) -> jax.Array:
    """Apply matrices (new rows, rows) and (new columns, columns) to images (..., row, column)."""
    if jnp.iscomplexobj(images) and not jnp.iscomplexobj(along_rows):
        return jax.lax.complex(
            *(separable(along_rows, part, along_columns) for part in (images.real, images.imag))
        )
    # Not an einsum, which transposes the images first and takes three times as long.
    return matmul(along_rows, matmul(images, jnp.transpose(along_columns)))


def gaussian_rows(size: int, width: ArrayLike) -> jax.Array:
    places = jnp.arange(size, dtype=jnp.float32)
    distance = (places[:, None] - places) / width
    rows = jnp.where(jnp.abs(distance) < 5, jnp.exp(-(distance**2) / 2), 0)
    return rows / rows.sum(1, keepdims=True)


def blur(images: jax.Array, width: ArrayLike) -> jax.Array:
    """The local mean of (..., row, column) under a Gaussian whose deviation is `width` pixels."""
    rows, columns = images.shape[-2:]
    return separable(gaussian_rows(rows, width), images, gaussian_rows(columns, width))
