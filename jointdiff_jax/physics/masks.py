"""What a Cartesian mask has measured."""

import numpy as np

MOST_FOR_FULL = 1.05  # acceleration: integer raw data hold a few exact zeros


def acceleration(mask: np.ndarray, support: np.ndarray | None = None) -> float:
    """Grid points per measured sample of a bool (..., row, column) mask, inside `support` if given."""
    inside = np.ones(mask.shape, bool) if support is None else np.broadcast_to(support, mask.shape)
    measured = np.count_nonzero(mask & inside)
    return np.count_nonzero(inside) / measured if measured else float("inf")


def central_block(shape: tuple[int, ...], block: tuple[int, ...]) -> tuple[slice, ...]:
    """Where a block lies in an array of `shape`, so that their centres meet. A larger one takes all."""
    sizes = [(n, min(n, m)) for n, m in zip(shape, block, strict=True)]
    return tuple(slice(n // 2 - m // 2, n // 2 - m // 2 + m) for n, m in sizes)


def acceleration_near_centre(mask: np.ndarray, side: int) -> float:
    return acceleration(mask[central_block(mask.shape, (side, side))])


def is_fully_sampled(mask: np.ndarray, support: np.ndarray | None = None) -> bool:
    return acceleration(mask, support) <= MOST_FOR_FULL


def line_steps(mask: np.ndarray, axis: int) -> np.ndarray:
    """From each row (axis 0) or column that has samples to the next."""
    return np.diff(np.flatnonzero(mask.any(1 - axis)))


def missing_neighbours(mask: np.ndarray) -> int:
    """How many pairs of adjacent lines the centre lacks, of the two that determine the coils.

    Without them, other coils and an aliased image explain the data as well.
    """
    core = mask[central_block(mask.shape, (5, 5))]
    return max(2 - min(int((part[1:] & part[:-1]).any(1).sum()) for part in (core, core.T)), 0)
