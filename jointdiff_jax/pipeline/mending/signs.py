"""What a flaw leaves in the residual. Powers are (row, column), summed over the coils."""

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax.physics.fourier import centred_fft, offsets_from_centre
from jointdiff_jax.physics.model import energy

_REACH = 8  # samples on each side that show a residual's usual level
_FEWEST_NEIGHBOURS = 4
_FAR_ABOVE = 40  # noise in a single coil reaches this once in 5e9 samples
_OF_THE_SAMPLE = 0.05  # the model misses less than this share of a true peak of k-space
_ECHO_SHARE, _LEAST_ECHO = 0.2, 24  # of a readout's samples
_SPREAD = 3  # measured lines
PROTECTED = 2  # lines on each side of the centre, without which no image can be had


def neighbours(values: jax.Array, is_measured: jax.Array, reach: int) -> jax.Array:
    """(2 reach + 1, line): the values of the nearest measured lines, mirrored at the ends."""
    order, last = jnp.argsort(~is_measured, stable=True), is_measured.sum() - 1
    ranks = jnp.abs(jnp.cumsum(is_measured) - 1 + np.arange(-reach, reach + 1)[:, None])
    return values[order[jnp.clip(last - jnp.abs(last - ranks), 0)]]


def is_outside_centre(size: int) -> np.ndarray:
    return np.abs(np.arange(size) - size // 2) > PROTECTED


def spikes(residual: jax.Array, data: jax.Array, mask: jax.Array) -> jax.Array:
    """True for samples that stand far out from their neighbours along both axes."""
    terms, is_spike = jnp.stack([jnp.log(residual + 1e-20), jnp.ones(mask.shape)]) * mask, mask
    compared = jnp.zeros(mask.shape)
    for window in ((1, 2 * _REACH + 1, 1), (1, 1, 2 * _REACH + 1)):
        total, count = jax.lax.reduce_window(terms, 0.0, jax.lax.add, window, (1, 1, 1), "SAME") - terms
        is_spike &= count * (terms[0] - np.log(_FAR_ABOVE)) >= total
        compared += count
    return is_spike & (compared >= _FEWEST_NEIGHBOURS) & (residual > _OF_THE_SAMPLE * data)


def stripes(image: jax.Array) -> jax.Array:
    """(row, column): for each sample off the echo, the share of the power at the view's border in its wave.

    One coil's image can hold a spike's stripes as if they were anatomy, but they go on through the air.
    """
    rows, columns = offsets_from_centre(image.shape)
    border = np.maximum(np.abs(rows) / image.shape[0], np.abs(columns) / image.shape[1]) > 0.45
    power = energy(centred_fft(image * border))
    is_own = (power == power.max()) & (np.hypot(rows, columns) > 1.5)
    return is_own * power / (power.sum() * border.mean() + 1e-20)


def line_excess(residual: jax.Array, mask: jax.Array, axis: int) -> jax.Array:
    """The share of the residual by which lines stand above twice the valleys on both sides of them.

    The fit spreads a line's error over the next lines. The error is largest where the signal is, at the echo.
    """
    readouts = mask.shape[1 - axis]
    at_echo = np.abs(np.arange(readouts) - readouts // 2) < max(_ECHO_SHARE * readouts, _LEAST_ECHO) / 2
    mask &= np.expand_dims(at_echo, axis)
    counts = mask.sum(1 - axis)
    powers = (residual * mask).sum(1 - axis) / jnp.maximum(counts, 1)
    beside = neighbours(powers, counts > 0, _SPREAD)
    valleys = jnp.maximum(beside[:_SPREAD].min(0), beside[-_SPREAD:].min(0))
    ranks = jnp.cumsum(counts > 0)
    is_inner = (ranks > 1) & (ranks < ranks[-1])  # the outermost lines miss what lies beyond the grid
    excess = jnp.maximum(powers - 2 * valleys, 0) * (is_inner & is_outside_centre(len(powers)))
    return excess.sum() / (powers.sum() + 1e-20)
