"""What a Pulseq .seq file says of each sample, through pypulseq."""

import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.containers.text import decoded

_LARGEST_EXCITATION = 90.01  # degrees, as pypulseq has it for older files
_FAT_SATURATION_SECONDS = 6e-3  # such a pulse is longer, and off resonance


class Sequence(NamedTuple):
    points: np.ndarray  # (sample, 3) in 1/m, in the order of acquisition
    excitations: np.ndarray  # (sample,): how many came before
    refocusings: np.ndarray  # (sample,)
    once: np.ndarray  # (sample,): 1 if it is played only in the first run, 2 if only in the last
    frequencies: np.ndarray  # (1 + excitation,): the offsets that select slices
    slice_gradient: float  # during an excitation, in Hz/m
    fov: np.ndarray  # (3,) in metres
    thickness: float | None  # in metres, if it is defined
    has_labels: bool
    guesses_uses: bool  # whether a pulse was taken for refocusing by its flip angle

    def played(self, runs: int) -> np.ndarray:
        """The samples in the order in which a scanner that repeats the sequence measures them."""
        wanted = [(0, 1 * (run == 0), 2 * (run == runs - 1)) for run in range(runs)]
        return np.concatenate([np.flatnonzero(np.isin(self.once, kinds)) for kinds in wanted])


def _guess_uses(sequence: Any) -> bool:
    """Since version 1.5 a file states each pulse's use, but may call it undefined."""
    library, has_guessed = sequence.rf_library, False
    for number, entry in library.data.items():
        pulse = sequence.rf_from_lib_data(entry)
        degrees = 360 * abs(np.sum(pulse.signal[:-1] * np.diff(pulse.t)))
        if library.type.get(number, "u") == "u" and degrees > _LARGEST_EXCITATION:
            saturates = pulse.shape_dur > _FAT_SATURATION_SECONDS and pulse.freq_ppm
            library.type[number], has_guessed = "s" if saturates else "r", True
    sequence.block_cache.clear()
    return has_guessed


def _described(sequence: Any, fov: np.ndarray) -> Sequence:
    guesses_uses = _guess_uses(sequence)
    points, _, excitations, refocusings, times = sequence.calculate_kspace()
    labels = sequence.evaluate_labels(evolution="adc")
    once = np.zeros(len(times), int)
    if "ONCE" in labels:
        blocks = map(sequence.get_block, sequence.block_events)
        once = np.repeat(labels["ONCE"], [int(block.adc.num_samples) for block in blocks if block.adc])
    gradients = [axis(excitations) for axis in sequence.get_gradients() if axis is not None]
    thickness = np.ravel(sequence.definitions.get("SliceThickness", []))
    is_defined = thickness.dtype.kind in "if" and thickness.size == 1 and thickness[0] > 0
    return Sequence(
        points=points.T,
        excitations=np.searchsorted(excitations, times),
        refocusings=np.searchsorted(refocusings, times),
        once=once,
        frequencies=np.append(0, sequence.rf_times()[1][0].round()),
        slice_gradient=float(np.linalg.norm(np.atleast_2d(gradients), axis=0).max(initial=0)),
        fov=np.append(fov / (1000 if fov.max() > 1 else 1), 0.001)[:3],  # old files have millimetres
        thickness=float(thickness[0]) / (1000 if thickness[0] > 0.2 else 1) if is_defined else None,
        has_labels="LIN" in labels,
        guesses_uses=guesses_uses,
    )


def read_sequence(path: Path) -> Sequence:
    import pypulseq  # it imports pyplot, which takes a second

    text = decoded(path.read_bytes())
    if "[BLOCKS]" not in text:
        raise InputError(f"{path} is not a Pulseq sequence. Give the .seq file that the scanner ran.")
    if re.search(r"(?m)^\s*extension\s+ROTATIONS", text):
        raise InputError(
            f"{path} turns its gradients with the extension ROTATIONS, which is not read. "
            "Give the positions with --trajectory."
        )
    sequence = pypulseq.Sequence()
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            warnings.catch_warnings(action="ignore"),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            plain = Path(folder, "plain.seq")  # pypulseq takes a name, and reads in the locale's encoding
            plain.write_text("\n".join(map(str.strip, text.splitlines())) + "\n\n", "ascii", "replace")
            sequence.read(str(plain), detect_rf_use=None)  # None: guessed only where the file cannot say
            fov = np.ravel(sequence.definitions.get("FOV", []))
            if fov.dtype.kind in "if" and len(fov) in (2, 3) and (fov > 0).all():
                return _described(sequence, fov)
    except OSError:
        raise
    except Exception as error:  # its parser has no exception type of its own
        raise InputError(
            f"pypulseq cannot read {path} ({type(error).__name__}: {str(error)[:80]}). "
            "Copy it again, or give the positions with --trajectory."
        ) from error
    raise InputError(f"{path} does not define its FOV. Add a line such as 'FOV 0.25 0.25 0.005' to it.")
