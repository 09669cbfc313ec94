"""The readouts of a multiband scan: which are references of single bands, and which slices each one holds."""

from dataclasses import replace

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.bands import SIMULTANEOUS
from jointdiff_jax.io.raw.readouts import COUNTERS, Kind, Readouts, in_spatial_order, occurrences


def _unflagged_references(table: np.ndarray) -> np.ndarray:
    """Converters lose their flag. But some slices then have only those lines, which the others repeat."""
    used, none = table["kind"] <= Kind.CALIBRATION, np.zeros(len(table), bool)
    slices, counts = np.unique(table["slice"][used], return_counts=True)
    if len({*counts}) != 2 or len(slices) % sum(counts == max(counts)) or max(counts) < 1.5 * min(counts):
        return none
    is_fuller = np.isin(table["slice"], slices[counts == max(counts)])
    if Kind.IMAGING not in table["kind"][~is_fuller]:
        return table["kind"] == Kind.CALIBRATION
    repeats = (
        occurrences(*(table[name] for name in (*COUNTERS, "kind", "average", "partition", "line"))) * used
    )
    is_early = occurrences(table["slice"], used) < min(counts)
    return used & is_early if repeats[is_fuller].any() and not repeats[~is_fuller].any() else none


def with_references(readouts: Readouts, given: tuple[int, float] | None) -> tuple[Readouts, tuple | None]:
    """And the factor and the shift, if it is a multiband scan."""
    table, encoding = readouts.table.copy(), readouts.encoding
    is_single = (table["kind"] == Kind.SINGLE_BAND) | _unflagged_references(table)
    bands = given or (encoding.band_shift and (encoding.bands, encoding.band_shift)) or None
    if bands is None:
        if encoding.bands > 1 or is_single.any():
            raise InputError(SIMULTANEOUS)
        return readouts, None
    # Beside the lines for parallel imaging, those of single bands have gaps.
    has_better = (table["kind"] == Kind.CALIBRATION).any()
    table["kind"][is_single & (table["kind"] != Kind.CALIBRATION)] = (
        Kind.OTHER if has_better else Kind.CALIBRATION
    )
    return replace(readouts, table=table, encoding=replace(encoding, separate_calibration=True)), bands


def for_each_band(table: np.ndarray, factor: int) -> np.ndarray:
    """The imaging readouts again for each slice that they hold, in that slice's place."""
    imaging, references = (table[table["kind"] == kind] for kind in (Kind.IMAGING, Kind.CALIBRATION))
    numbers, groups = np.unique(imaging["slice"], return_inverse=True)
    slices = references[np.unique(references["slice"], return_index=True)[1]]
    if len(slices):
        if len(slices) != factor * len(numbers):
            raise InputError(
                f"it has references for {len(slices)} slices and images of {len(numbers)}, which does not "
                f"suit {factor} bands. Correct --multiband."
            )
        slices = slices[in_spatial_order(slices)]
        ranks = np.argmax(numbers[:, None] == slices["slice"], 1)
        groups = ranks[groups] % len(numbers)
    else:  # so nothing says where the other bands lie
        slices = np.zeros(factor * len(numbers), table.dtype)
        slices["slice"] = range(len(slices))
    copies = np.tile(imaging, factor)
    places = (np.arange(factor)[:, None] * len(numbers) + groups).ravel()
    for name in ("slice", "position", "directions"):
        copies[name] = slices[name][places]
    return np.append(copies, table[table["kind"] != Kind.IMAGING])
