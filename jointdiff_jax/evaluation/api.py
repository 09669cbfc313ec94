"""A study from Python."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.evaluate import carry_out
from jointdiff_jax.evaluation.exchange import External
from jointdiff_jax.evaluation.patterns import PAPER_PATTERNS
from jointdiff_jax.evaluation.report.tables import metric_rows
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.study import Study, find_subjects
from jointdiff_jax.io.mask_file import load_mask

DEFAULT_METHODS = ("zero-filled", "tv", "paper", "fast")
_Path = str | os.PathLike[str]


def _by_name(given: str | Iterable[str] | Mapping[str, Any], kind: str) -> dict[str, Any]:
    names = [given] if isinstance(given, str) else list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"Give the {kind} as a list of names, or as a dictionary by name.")
    return dict(given) if isinstance(given, Mapping) else dict.fromkeys(names)


def evaluate(
    scans: _Path | Iterable[_Path],
    output: _Path,
    *,
    patterns: Iterable[str] | Mapping[str, ArrayLike | os.PathLike[str] | None] = PAPER_PATTERNS,
    methods: Iterable[str]
    | Mapping[str, Mapping[str, Any] | Callable[..., ArrayLike] | None] = DEFAULT_METHODS,
    externals: Mapping[str, _Path] | None = None,
    central: int | None = None,
    seed: int = 0,
    quiet: bool = False,
    **reading: Any,
) -> list[dict[str, Any]]:
    """Undersample, reconstruct and score, as `jointdiff evaluate` does. Gives the rows of metrics.csv.

    Args:
        scans: fully sampled raw files, or folders of them.
        output: the folder for the tables, the images and the report. The same folder again resumes.
        patterns: names such as "regular4", or for each name a mask, its file, or None for that pattern.
        methods: names such as "tv", or for each name options of `reconstruct`, with perhaps a `config` from
            `jointdiff tune`, or a function. That makes an image (row, column) of one slice's undersampled
            k-space (coil, row, column), and off the grid also gets the keyword `trajectory`.
        externals: for each other tool, the folder of its results.
        central: keep only this many middle slices of each scan.
        seed: of the patterns and the samplers.
        quiet: show no progress.
        **reading: options of `open_scan`.

    Raises:
        InputError: with the cause and the remedy.
    """
    patterns, methods = _by_name(patterns, "patterns"), _by_name(methods, "methods")
    if central is not None and central < 1:
        raise InputError(f"`central` must be at least 1, not {central}.")
    sources = map(Path, [scans] if isinstance(scans, str | os.PathLike) else scans)
    study = Study(
        subjects=find_subjects(sources, reading=reading, central=central),
        patterns=list(patterns),
        masks={
            name: load_mask(Path(mask)) if isinstance(mask, str | os.PathLike) else np.asarray(mask)
            for name, mask in patterns.items()
            if mask is not None
        },
        solvers=[
            Solver.of(name, {"seed": seed, **({"method": name} if options is None else options)})
            for name, options in methods.items()
            if not callable(options)
        ],
        functions={name: function for name, function in methods.items() if callable(function)},
        externals=[External.find(name, Path(at), list(patterns)) for name, at in (externals or {}).items()],
        seed=seed,
    )
    findings = carry_out(study, Path(output), quiet=quiet)
    for note in findings.notes:
        warnings.warn(note, stacklevel=2)
    return metric_rows(findings)
