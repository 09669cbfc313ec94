"""What `jointdiff recon` prints about one file while it works on it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.scan import Scan, spell_shape
from jointdiff_jax.physics.masks import acceleration
from jointdiff_jax.pipeline.problem import MENDED

_WORTH_A_WORD = 0.005


def summary(source: Path, scan: Scan, origin: Origin, mask: np.ndarray | None) -> str:
    count = len(scan.slice_numbers)
    phrases = [
        f"{count} slice{'s' * (count > 1)} of {spell_shape(scan.image_shape)}, "
        f"{scan.coils} coil{'s' * (scan.coils > 1)}",
        *scan.notes,
    ]
    if (most := max(map(len, origin.frames()))) > 1:
        phrases.append(f"{most} frames at one position")
    if scan.trajectory is None:
        number = scan.slice_numbers[count // 2]
        kept = True if mask is None else mask[number]
        pattern = np.asarray(scan.read_slice(number).any(0) & kept)
        if pattern.any():
            phrases.append(f"acceleration {acceleration(pattern, scan.support):.2f}")
    return f"{source} ({scan.format}): {'; '.join(phrases)}"


def corrections(echo_offsets: ArrayLike, gradient_delays: ArrayLike) -> list[str]:
    """Words for those of all slices."""
    offsets, delays, notes = np.reshape(echo_offsets, (-1, 2)), np.reshape(gradient_delays, (-1, 3)), []
    if (moved := offsets[offsets.any(1)]).size:
        rows, columns = np.abs(moved).max(0)
        notes.append(f"centred the echo of {len(moved)} slice(s), by up to {rows} rows and {columns} columns")
    if (found := delays[delays.any(1)]).size:
        rows, columns, _ = np.median(found, axis=0)
        notes.append(
            f"corrected gradient delays of {rows:.2f} samples along rows and {columns:.2f} along columns"
        )
    return notes


def repairs(mended: ArrayLike) -> list[str]:
    """Words for the rows of `Reconstruction.mended`."""
    found = dict(zip(MENDED, np.abs(np.reshape(mended, (-1, len(MENDED)))).T, strict=True))
    phrases = {
        ("spikes",): "dropped spikes in {} slice(s), up to {:.0f} samples",
        ("dropped_lines",): "dropped lines that disagree with the others in {} slice(s), up to {:.0f} lines",
        (
            "line_phase",
            "line_shift",
        ): "aligned the lines of {} slice(s), by up to {:.2f} rad and {:.2f} pixels RMS",
        (
            "ghost_phase",
            "ghost_delay",
        ): "removed a ghost from {} slice(s), of up to {:.2f} rad and {:.2f} samples",
    }
    tables = {words: np.array([found[name] for name in names]) for names, words in phrases.items()}
    counts = {words: (table >= _WORTH_A_WORD).any(0).sum() for words, table in tables.items()}
    return [words.format(count, *tables[words].max(1)) for words, count in counts.items() if count]


@contextmanager
def progress_bar(label: str, *, quiet: bool) -> Iterator[Callable[[float], object]]:
    """Gives a function of the fraction that is done."""
    bar_format = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=1.0, desc=label, bar_format=bar_format, disable=quiet) as bar:
        yield lambda done: bar.update(max(min(done, 1.0) - bar.n, 0))
