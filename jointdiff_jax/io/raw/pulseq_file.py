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
_SAME_AREA = 0.02
_FAT_SATURATION_SECONDS = 6e-3  # such a pulse is longer, and off resonance


class Sequence(NamedTuple):
    points: np.ndarray  # (sample, 3) in 1/m, in the order of acquisition
    times: np.ndarray  # (sample,) in seconds
    excitations: np.ndarray  # (sample,): how many came before
    refocusings: np.ndarray  # (sample,)
    once: np.ndarray  # (sample,): 1 if it is played only in the first run, 2 if only in the last
    readout_starts: np.ndarray  # (readout,): the number of each one's first sample
    frequencies: np.ndarray  # (1 + excitation,): the offsets that select slices
    slice_gradient: float  # during an excitation, in Hz/m
    fov: np.ndarray  # (3,) in metres
    thickness: float | None  # in metres, if it is defined
    has_labels: bool
    guesses_uses: bool  # whether a pulse of unstated use was taken for refocusing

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


def _in_echo_trains(areas: np.ndarray, is_read: np.ndarray) -> np.ndarray:
    """Which pulses refocus at any angle: the gradient's area between them is twice that before the first.

    `areas` (pulse, 3) are those up to each pulse, and `is_read` (pulse,) says whether a readout follows it.
    """
    between, refocuses, spacing = np.diff(areas, axis=0), np.zeros(len(areas), bool), np.zeros(3)
    for n in (np.flatnonzero(is_read[1:]) + 1).tolist():
        if not is_read[n - 1]:
            spacing = 2 * between[n - 1]
        if refocuses[n - 1] or not is_read[n - 1]:
            gap = between[n - 1] if refocuses[n - 1] else between[min(n, len(between) - 1)]
            refocuses[n] = np.linalg.norm(gap - spacing) < _SAME_AREA * np.linalg.norm(spacing)
    return refocuses


def _described(sequence: Any, fov: np.ndarray, may_state_uses: bool) -> Sequence:
    lacks_uses = not may_state_uses or "u" in sequence.rf_library.type.values()
    guesses_uses = _guess_uses(sequence)
    times, (excitations, offsets, refocusings, _) = sequence.adc_times()[0], sequence.rf_times()
    order = np.argsort(pulses := np.append(excitations, refocusings))
    pulses, refocuses = pulses[order], order >= len(excitations)
    gradients, latest = sequence.get_gradients(), np.searchsorted(pulses, times)

    def along_axes(at: np.ndarray, integrals: int = 1) -> np.ndarray:
        return np.stack([axis.antiderivative(integrals)(at) if axis else 0 * at for axis in gradients], 1)

    areas, origins = along_axes(pulses), [np.zeros(3)]
    if lacks_uses:
        in_trains = _in_echo_trains(areas, np.isin(np.arange(len(pulses)) + 1, latest)) & ~refocuses
        refocuses, guesses_uses = refocuses | in_trains, guesses_uses or bool(in_trains.any())
    for area, mirrors in zip(areas, refocuses, strict=True):
        origins.append(2 * area - origins[-1] if mirrors else area)
    labels = sequence.evaluate_labels(evolution="adc")
    blocks = map(sequence.get_block, sequence.block_events)
    lengths = np.array([block.adc.num_samples for block in blocks if block.adc], int)
    thickness = np.ravel(sequence.definitions.get("SliceThickness", []))
    is_defined = thickness.dtype.kind in "if" and thickness.size == 1 and thickness[0] > 0
    return Sequence(
        points=along_axes(times) - np.array(origins)[latest],
        times=times,
        excitations=np.searchsorted(pulses[~refocuses], times),
        refocusings=np.searchsorted(pulses[refocuses], times),
        once=np.repeat(np.broadcast_to(labels.get("ONCE", 0), lengths.shape), lengths),
        readout_starts=np.cumsum(lengths) - lengths,
        frequencies=np.append(0, offsets[0][order[~refocuses]].round()),
        slice_gradient=float(np.linalg.norm(along_axes(pulses[~refocuses], 0), axis=1).max(initial=0)),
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
                return _described(sequence, fov, not re.search(r"(?m)^\s*minor\s+[0-4]\s*$", text))
    except OSError:
        raise
    except Exception as error:  # its parser has no exception type of its own
        raise InputError(
            f"pypulseq cannot read {path} ({type(error).__name__}: {str(error)[:80]}). "
            "Copy it again, or give the positions with --trajectory."
        ) from error
    raise InputError(f"{path} does not define its FOV. Add a line such as 'FOV 0.25 0.25 0.005' to it.")
