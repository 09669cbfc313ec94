"""What `jointdiff recon` prints about one file while it works on it."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from jointdiff_jax.io.scan import Scan, spell_shape
from jointdiff_jax.physics.masks import acceleration


def summary(source: Path, scan: Scan, mask: np.ndarray | None) -> str:
    count = len(scan.slice_numbers)
    facts = [
        f"{count} slice{'s' * (count > 1)} of {spell_shape(scan.image_shape)}, "
        f"{scan.coils} coil{'s' * (scan.coils > 1)}",
        *scan.notes,
    ]
    if scan.trajectory is None:
        number = scan.slice_numbers[count // 2]
        kept = True if mask is None else mask[number]
        pattern = np.asarray(scan.read_slice(number).any(0) & kept)
        if pattern.any():
            facts.append(f"acceleration {acceleration(pattern, scan.support):.2f}")
    return f"{source} ({scan.format}): {'; '.join(facts)}"


@contextmanager
def warnings_about(source: Path) -> Iterator[None]:
    """Print each warning once with the file's name, also when another file gave the same one."""
    show, seen = warnings.showwarning, set()

    def show_once(message: Warning | str, *details: Any, **options: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            show(f"{source}: {message}", *details, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show_once
        yield


@contextmanager
def progress_bar(label: str, slices: int, *, quiet: bool) -> Iterator[Callable[[float], object]]:
    """Gives a function of the number of slices that are done."""
    bar_format = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=slices, desc=label, bar_format=bar_format, disable=quiet) as bar:
        yield lambda done: bar.update(max(min(done, slices) - bar.n, 0))
