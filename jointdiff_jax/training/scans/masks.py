"""Random masks for training. A mask's layout is "columns", "rows" or "points": what it keeps or drops."""

import numpy as np
from scipy.ndimage import binary_erosion

from jointdiff_jax.physics.fourier import offsets_from_centre
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.training.data.patches import log_uniform

_HELD_OUT = 0.2  # of the samples outside the centre
_CORE = 5  # samples a side


def layout_of(pattern: str) -> str:
    if pattern.startswith(("cartesian", "equispaced")):
        return "columns"
    return "rows" if pattern.startswith("swapped") else "points"


def layout_in(mask: np.ndarray) -> str:
    return next(
        (name for axis, name in enumerate(("columns", "rows")) if not np.diff(mask, axis=axis).any()),
        "points",
    )


def _lines(size: int, rng: np.random.Generator) -> np.ndarray:
    offsets = np.arange(size) - size // 2
    centre = np.abs(offsets + 0.5) < max(round(size * log_uniform(rng, 0.035, 0.15)), 4) / 2
    if rng.random() < 0.45:
        kept = centre | (np.abs(offsets + 0.5) < 5) | (offsets % rng.choice([2, 2, 3, 3, 4, 4, 4, 5]) == 0)
    else:
        odds = ~centre * np.exp(-np.abs(offsets) / size * rng.choice([0, 0, 3, 5]))
        count = max(
            round(size / rng.choice([1.2, 2.5, 3, 4, 4, 4, 4, 4, 6, 8, 8])) - centre.sum(), size // 16
        )
        kept = centre.copy()
        kept[rng.choice(size, count, replace=False, p=odds / odds.sum())] = True
    if rng.random() < 0.12:  # partial Fourier
        kept &= rng.choice([-1, 1]) * offsets < size * rng.uniform(0.15, 0.38)
    return kept


def _points(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    rows, columns = offsets_from_centre(shape)
    choice, seed = rng.random(), int(rng.integers(2**31))
    if choice < 0.4:
        return make_mask(f"radial{rng.uniform(4, 11):.1f}", shape)
    if choice < 0.8:
        return make_mask(f"gaussian{rng.uniform(2.5, 8):.1f}_acl{rng.integers(4, 15)}", shape, seed=seed)
    centre = np.maximum(np.abs(rows), np.abs(columns)) < rng.integers(5, 11)
    lattice = (rows % 2 == 0) & ((columns + rows // 2 * rng.integers(2)) % rng.integers(2, 4) == 0)
    return centre | (lattice if choice < 0.9 else rng.random(shape) < 1 / rng.uniform(3, 8))


def random_mask(pattern: str, shape: tuple[int, int], layout: str, rng: np.random.Generator) -> np.ndarray:
    """One of a named pattern, turned to this layout. Without a name, one of a wide variety."""
    if not pattern:
        if layout == "points":
            return _points(shape, rng)
        return np.broadcast_to(
            _lines(shape[1], rng) if layout == "columns" else _lines(shape[0], rng)[:, None], shape
        )
    seed = int(rng.integers(2**32))
    if layout == layout_of(pattern):
        return make_mask(pattern, shape, seed=seed)
    return make_mask(pattern, shape[::-1], seed=seed).T


def with_samples_held_out(mask: np.ndarray, layout: str, rng: np.random.Generator) -> np.ndarray:
    """Less some of its lines or points, which a reconstruction must then predict (Yaman et al. 2020)."""
    part = mask[:1] if layout == "columns" else mask[:, :1] if layout == "rows" else mask
    is_central = binary_erosion(part, border_value=1)
    is_central[central_block(part.shape, (_CORE, _CORE))] = True
    places = np.flatnonzero(part & ~is_central)
    kept = np.ones(part.shape, bool)
    kept.flat[rng.permutation(places)[: int(np.ceil(_HELD_OUT * len(places)))]] = False
    return mask & kept
