"""The scans that the benchmarks run on."""

from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jointdiff_jax.evaluation.simulation import sample_head, simulate_scan
from jointdiff_jax.io.opening import open_scan
from jointdiff_jax.sampling.patterns import make_mask


def central_slices(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    for path in sorted(folder.iterdir()):
        if path.suffix != ".hdr":
            with open_scan(path) as scan:
                yield path.stem, scan.read([scan.slice_numbers[len(scan.slice_numbers) // 2]])[0]


def simulated(size: str) -> tuple[str, np.ndarray]:
    coils, rows, columns = map(int, size.split("x"))
    side = min(rows, columns)
    head = np.asarray(jax.image.resize(sample_head(), (side * 7 // 8,) * 2, "cubic"))
    padding = [((n - len(head)) // 2, (n - len(head) + 1) // 2) for n in (rows, columns)]
    return size, simulate_scan(np.pad(head, padding), coils=coils)


def undersampled(size: str) -> np.ndarray:
    """A simulated slice with a quarter of its lines."""
    kspace = simulated(size)[1]
    return kspace * make_mask("cartesian4", kspace.shape[1:])
