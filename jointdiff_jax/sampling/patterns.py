"""Seeded Cartesian masks, for retrospective undersampling."""

import re

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.masks import acceleration
from jointdiff_jax.physics.noise import frequencies

PATTERN_HELP = (
    "regularR, cartesianR, swappedR, equispacedR, gaussianR or poissonR (R is the acceleration; add _aclP "
    "for a full centre of P percent, as in cartesian4_acl4), radialR, or spokesN for N radial spokes"
)
_NUMBER = r"\d{1,6}(?:\.\d{1,6})?"
_PATTERN = re.compile(
    rf"(?P<kind>regular|cartesian|swapped|equispaced|gaussian|poisson|radial|spokes)(?P<number>{_NUMBER})"
    rf"(?:_acl(?P<centre>{_NUMBER}))?"
)
# fastMRI's pairs: 8 % of the lines at 4 times, 4 % at 8 times.
_CENTRE_PERCENT_TIMES_ACCELERATION = 32
_MOST_DEFAULT_CENTRE_PERCENT = 8
_REGULAR_CENTRE = 24  # lines, as scanners have it, but at most a quarter of all
_GAUSSIAN_WIDTH = 0.15  # standard deviation of the density, as a share of the matrix
_DISC_GROWTH = 1.5  # from the centre to the edge, as a share of the radius at the centre
_DISC_SHRINKAGE = 0.95


def is_pattern(name: str) -> bool:
    """Whether `name` is spelt like a pattern of `make_mask`."""
    return _PATTERN.fullmatch(name) is not None


def make_mask(pattern: str, shape: tuple[int, int], *, seed: int = 0) -> np.ndarray:
    """A bool (row, column) mask for centred k-space, True where a sample is kept.

    `cartesian4`: random whole columns, a quarter of them in all. `swapped4`: the same with rows.
    `equispaced4`: evenly spread columns. `gaussian4`: single samples with a 2D Gaussian density.
    `poisson4`: single samples that keep a distance from each other, which grows outwards.
    Each has a full centre of 8 % (above 4 times: 32 % / acceleration), or as in `cartesian4_acl4`.
    `regular4`: every fourth column through the middle one, and a centre of 24 on top, as scanners measure.
    `radial11`: the fewest spokes on the grid that keep an eleventh. `spokes45`: 45 of them.
    """
    match = _PATTERN.fullmatch(pattern)
    if match is None:
        raise InputError(f"'{pattern}' is not a sampling pattern. Use {PATTERN_HELP}.")
    kind, number = match["kind"], float(match["number"])
    if number < 1:
        raise InputError(f"pattern {pattern}: the number must be at least 1.")
    if seed < 0:
        raise InputError(f"the seed must not be negative, but is {seed}.")
    if kind in ("radial", "spokes"):
        if match["centre"]:
            raise InputError(f"pattern {pattern}: spokes have no calibration lines. Leave out _acl.")
        return (
            _radial(pattern, shape, number) if kind == "radial" else _counted_spokes(pattern, shape, number)
        )

    default_percent = min(_MOST_DEFAULT_CENTRE_PERCENT, _CENTRE_PERCENT_TIMES_ACCELERATION / number)
    default_percent = min(100 * _REGULAR_CENTRE / shape[1], 25) if kind == "regular" else default_percent
    centre_share = float(match["centre"] or default_percent) / 100
    if centre_share > 1:
        raise InputError(f"pattern {pattern}: the centre is a percentage, so at most 100.")
    rng = np.random.RandomState(seed % 2**32)  # the one generator whose stream NumPy keeps across releases
    rows, columns = (_centre(size, centre_share) for size in shape)
    if kind == "regular":
        if not number.is_integer():
            raise InputError(f"pattern {pattern}: regular lines need a whole number. Use equispaced.")
        return np.broadcast_to(columns | ((np.arange(shape[1]) - shape[1] // 2) % number == 0), shape).copy()
    if kind in ("gaussian", "poisson"):
        centre, draw = np.outer(rows, columns), _gaussian if kind == "gaussian" else _poisson
        return draw(centre, _budget(pattern, centre, number, "samples"), rng)
    lines = rows if kind == "swapped" else columns
    free, extra = np.flatnonzero(~lines), _budget(pattern, lines, number, "lines")
    if kind == "equispaced":
        positions = (np.arange(extra) + rng.uniform()) * len(free) / max(extra, 1)
        lines[free[positions.astype(int)]] = True
    else:
        lines[rng.permutation(free)[:extra]] = True
    return np.broadcast_to(lines[:, None] if kind == "swapped" else lines, shape).copy()


def _centre(size: int, share: float) -> np.ndarray:
    count = round(size * share)
    if share > 0:
        count = max(count, 1)
    offsets = np.arange(size) - size // 2
    return (offsets >= -(count // 2)) & (offsets < count - count // 2)


def _budget(pattern: str, centre: np.ndarray, factor: float, unit: str) -> int:
    """How many lines or samples may be kept besides the centre."""
    total, central = round(centre.size / factor), int(centre.sum())
    if total < 1:
        raise InputError(f"pattern {pattern} keeps none of the {centre.size} {unit}. Lower the acceleration.")
    if central > total:
        raise InputError(
            f"pattern {pattern} keeps {total} of {centre.size} {unit}, but its centre alone has {central}. "
            "Lower the acceleration or the percentage after _acl."
        )
    return total - central


def _gaussian(centre: np.ndarray, extra: int, rng: np.random.RandomState) -> np.ndarray:
    along_rows, along_columns = (
        np.exp(-0.5 * (np.fft.fftshift(np.fft.fftfreq(size)) / _GAUSSIAN_WIDTH) ** 2) for size in centre.shape
    )
    density = np.outer(along_rows, along_columns)[~centre]
    mask = centre.copy()
    if extra:
        mask.flat[rng.choice(np.flatnonzero(~centre), extra, replace=False, p=density / density.sum())] = True
    return mask


def _poisson(centre: np.ndarray, extra: int, rng: np.random.RandomState) -> np.ndarray:
    """Darts that stay if no other lies in their disc. The discs shrink until enough have stayed."""
    mask, (rows, columns) = centre.copy(), map(np.arange, centre.shape)
    radii = (1 + 2 * _DISC_GROWTH * frequencies(centre.shape)) * np.sqrt(centre.size / max(extra, 1))
    clearance = np.where(centre, 0, np.inf)  # the distance to the nearest dart
    while extra:
        reach = int(radii.max()) + 1
        for row, column in rng.permutation(np.argwhere(clearance >= radii)).tolist():
            if extra and clearance[row, column] >= radii[row, column]:
                down, across = (slice(max(at - reach, 0), at + reach + 1) for at in (row, column))
                near = clearance[down, across]
                np.minimum(near, np.hypot(rows[down, None] - row, columns[across] - column), out=near)
                mask[row, column], extra = True, extra - 1
        radii *= _DISC_SHRINKAGE
    return mask


def _spokes(shape: tuple[int, int], count: int) -> np.ndarray:
    """Evenly turned lines through the centre, from edge to edge, one sample thick."""
    size = np.array(shape)
    angles = np.pi * np.arange(count) / count
    directions = np.stack([np.sin(angles), np.cos(angles)], -1) * size
    # One step moves a whole sample along the spoke's steeper axis.
    directions /= np.abs(directions).max(-1, keepdims=True)
    steps = np.arange(-(size.max() // 2), size.max() // 2 + 1)
    points = np.rint(steps[:, None, None] * directions).astype(int).reshape(-1, 2) + size // 2
    points = points[((points >= 0) & (points < size)).all(-1)]
    mask = np.zeros(shape, bool)
    mask[points[:, 0], points[:, 1]] = True
    return mask


def _most_spokes(shape: tuple[int, int]) -> int:
    return 4 * max(shape)  # enough to touch every grid point


def _counted_spokes(pattern: str, shape: tuple[int, int], count: float) -> np.ndarray:
    if not count.is_integer() or count > _most_spokes(shape):
        raise InputError(f"pattern {pattern}: give a whole number of spokes up to {_most_spokes(shape)}.")
    return _spokes(shape, int(count))


def _radial(pattern: str, shape: tuple[int, int], factor: float) -> np.ndarray:
    single = acceleration(_spokes(shape, 1))
    if factor > single:
        raise InputError(
            f"pattern {pattern}: a single spoke accelerates only {single:.0f} times. Lower the acceleration."
        )
    fewest = max(1, int(min(shape) / factor))  # no spoke has more samples than the longer side
    for count in range(fewest, _most_spokes(shape)):
        mask = _spokes(shape, count)
        if acceleration(mask) <= factor:
            return mask
    return np.ones(shape, bool)
