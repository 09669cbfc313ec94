"""Bruker's Cartesian scans: `fid` or rawdata.job0, beside `acqp` and `method`, which brukerapi parses.

The readouts are sorted here, since brukerapi's k-space packs undersampled lines together, and misses
the echo trains of ParaVision 360.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.origin import Header
from jointdiff_jax.io.raw.assembly import assemble
from jointdiff_jax.io.raw.ismrmrd_header import Encoding, Space
from jointdiff_jax.io.raw.positions import ORIGIN
from jointdiff_jax.io.raw.readouts import READOUT, Readouts
from jointdiff_jax.io.scan import ReadOptions, Scan

_NOT_LINES = "EPI|EPSI|SPIRAL|UTE|ZTE|RADIAL|CSI|PRESS|STEAM"


def _values(dataset: Any, name: str, default: Any = None) -> np.ndarray:
    if name not in dataset and default is None:
        raise InputError(f"its Bruker parameters lack {name}. Only Cartesian imaging scans are read.")
    return np.ravel(dataset[name].value if name in dataset else default)


def _table(dataset: Any, samples: int) -> np.ndarray:
    """From fastest to slowest: the lines of an echo train, echoes and slices, trains, and repetitions."""
    objects, steps = _values(dataset, "ACQ_obj_order"), _values(dataset, "PVM_EncSteps1")
    partitions = _values(dataset, "PVM_EncSteps2", 0)
    lines = _values(dataset, "PVM_EncGenSteps1", np.tile(steps, len(partitions)))
    partitions = _values(dataset, "PVM_EncGenSteps2", np.repeat(partitions, len(steps)))
    train = max(_values(dataset, name, 1)[0] for name in ("ACQ_phase_factor", "ACQ_rare_factor"))
    shape = _values(dataset, "NR", 1)[0], len(lines) // train, len(objects), train
    repetition, shot, place, echo = np.indices(shape).reshape(4, -1)
    table, step = np.zeros(len(shot), READOUT), shot * train + echo
    table["address"], table["repetition"] = np.arange(len(table)), repetition
    table["line"], table["partition"] = lines[step] + ORIGIN, np.resize(partitions, len(lines))[step] + ORIGIN
    slices, echoes = (_values(dataset, name, 1)[0] for name in ("NSLICES", "ACQ_n_echo_images"))
    # Of further frames, only the scanner's reconstruction knows which belong to one slice.
    table["phase" if slices == 1 else "slice"], table["contrast"] = np.divmod(objects[place], echoes)
    table["reversed"] = (_values(dataset, "EchoAcqMode", "")[0] == "allEchoes") & (table["contrast"] % 2 == 1)
    table["coils"], table["samples"] = dataset.channels, samples
    table["centre"] = round(samples * _values(dataset, "PVM_EchoPosition", 50)[0] / 100)
    return table


def _encoding(dataset: Any) -> Encoding:
    matrix, fov = (_values(dataset, name) for name in ("PVM_Matrix", "PVM_Fov"))
    wider, finer = (
        np.resize(_values(dataset, name, 1), len(matrix)) for name in ("PVM_AntiAlias", "PVM_EncZf")
    )
    thickness = float(_values(dataset, "PVM_SliceThick", 0)[0])
    encoded, recon = (
        Space((*sizes.round().astype(int).tolist(), 1)[:3], (*lengths.tolist(), thickness)[:3])
        for sizes, lengths in ((matrix * wider / finer, fov * wider), (matrix, fov))
    )
    bands = int(_values(dataset, "PVM_MbEncAccelFactor", 1)[0])
    return Encoding(encoded=encoded, recon=recon, centres=(ORIGIN, ORIGIN), bands=bands)


def read_scan(path: Path, options: ReadOptions, resources: ExitStack) -> Scan:
    if not all((path.parent / name).is_file() for name in ("acqp", "method")):
        raise InputError("it is Bruker raw data. Put the scan's files `acqp` and `method` beside it.")
    try:
        from brukerapi.dataset import LOAD_STAGES, Dataset
    except ImportError:
        raise InputError("it is Bruker raw data. To read it, pip install 'jointdiff-jax[bruker]'.") from None
    dataset = Dataset(path, load=LOAD_STAGES["properties"])
    if kind := re.search(_NOT_LINES, str(_values(dataset, "Method", "")[0]).upper().split(":")[-1]):
        raise InputError(
            f"it is a Bruker {kind[0]} scan, and only Cartesian lines are read. Use another tool."
        )
    coils, is_job = int(dataset.channels), path.name != "fid"
    samples = int(dataset.job_desc[0] if is_job else _values(dataset, "ACQ_size")[0]) // 2
    table, encoding = _table(dataset, samples), _encoding(dataset)
    words, stride = (
        np.memmap(path, dataset.numpy_dtype, "r"),
        2 * coils * samples if is_job else dataset.block_size,
    )
    if len(words) != len(table) * stride:
        raise InputError(
            f"it holds {len(words) / stride:g} readouts, but its Bruker parameters describe {len(table)}. "
            "Copy it again, or give the scan's `fid` if it has one. Self-gated scans are not read."
        )
    gains = np.resize(_values(dataset, "PVM_EncChanScaling", 1), coils)[:, None]
    # The scanner moves the view along the phase-encoding axes only when it reconstructs.
    turns = sum(
        (table[counter] - ORIGIN) * offsets[table["slice"] % len(offsets)] / encoding.encoded.fov_mm[axis]
        for axis, counter in enumerate(("line", "partition")[: len(_values(dataset, "PVM_Fov")) - 1], 1)
        for offsets in [
            _values(dataset, f"PVM_EffPhase{axis}Offset", _values(dataset, f"ACQ_phase{axis}_offset", 0))
        ]
    )
    moves = np.exp(-2j * np.pi * turns)

    def load_samples(rows: np.ndarray) -> Iterator[np.ndarray]:
        for number in rows["address"]:
            readout = words[number * stride :][: 2 * coils * samples].astype(float).view(complex)
            yield (readout.reshape(coils, samples) * gains * moves[number]).astype(np.complex64)

    readouts = Readouts(table, encoding, load_samples, lambda _: list(range(coils)), path.stat().st_size)
    header = Header(echo_times=tuple(_values(dataset, "ACQ_echo_time", []).tolist()))
    return replace(assemble(readouts, options, resources), format="Bruker", header=header)
