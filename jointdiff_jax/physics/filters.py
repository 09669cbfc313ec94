"""Separable linear filters as two matrix products."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike


def separable(along_rows: ArrayLike, images: jax.Array, along_columns: ArrayLike) -> jax.Array:
    """Apply real matrices (new rows, rows) and (new columns, columns) to images (..., row, column)."""
    if jnp.iscomplexobj(images):
        parts = separable(along_rows, jnp.stack([images.real, images.imag]), along_columns)
        return jax.lax.complex(parts[0], parts[1])
    return jnp.einsum("ar,...rc,bc->...ab", along_rows, images, along_columns, precision="highest")


def _gaussian_rows(size: int, width: ArrayLike) -> jax.Array:
    distance = (jnp.arange(size)[:, None] - jnp.arange(size)) / width
    rows = jnp.where(jnp.abs(distance) < 5, jnp.exp(-(distance**2) / 2), 0)
    return rows / rows.sum(1, keepdims=True)


def blur(images: jax.Array, width: ArrayLike) -> jax.Array:
    """The local mean of (..., row, column) under a Gaussian whose deviation is `width` pixels."""
    rows, columns = images.shape[-2:]
    return separable(_gaussian_rows(rows, width), images, _gaussian_rows(columns, width))
