"""`jointdiff recon - -o -`: an ISMRMRD stream in, and ISMRMRD images out."""

import contextlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jointdiff_jax.errors import DataFitWarning, InputError, warnings_about
from jointdiff_jax.io.formats import blaming
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.output.planes import Datasets, as_the_scanner_shows
from jointdiff_jax.io.raw.ismrmrd_stream import ImageSender, stream_scans
from jointdiff_jax.io.scan import ReadOptions, Scan
from jointdiff_jax.pipeline.job import Job
from jointdiff_jax.pipeline.verdict import warn_of

_NAME = Path("the input")


def _batches(
    job: Job, scan: Scan, origin: Origin, causes: set[str]
) -> Iterator[tuple[Sequence[int], Datasets, Origin]]:
    """Images to send, with their places. Slices leave at once, but a partition's plane needs them all."""
    whole: dict[str, np.ndarray] = {}
    for places, part in job.parts(scan, origin):
        causes.update(part.poor_fit_cause)
        if not origin.columns_are_partitions:
            yield places, part.datasets(), origin
            continue
        for name, values in part.datasets().items():
            if name in ("reconstruction", "phase", "poor_fit_cause"):
                shape = len(origin.slice_numbers), *values.shape[1:]
                whole.setdefault(name, np.empty(shape, values.dtype))[places] = values
    if whole:
        datasets, shown = as_the_scanner_shows(whole, origin)
        yield shown.slice_numbers, datasets, shown


def run_stream(job: Job, *, is_complex: bool) -> int:
    given = {*job.reading, *["sensitivities"] * (job.sensitivities is not None)}
    if refused := given - {"trajectory", "trajectory_units", "matrix"}:
        raise InputError(f"--{min(refused)} is for files, not for a stream. Leave it out.")
    if sys.stdin.isatty() or sys.stdout.isatty():
        raise InputError(
            "A stream is binary, and this is a terminal. Pipe it in, and pipe or redirect the output."
        )
    if job.options.runs > 1:
        warnings.warn("only an .h5 result stores the spread of several runs.", stacklevel=1)
    whole_positions = job.options.share_coils or job.options.series
    scans = stream_scans(sys.stdin.buffer, ReadOptions(**job.reading), whole_positions=whole_positions)
    sender = ImageSender(sys.stdout.buffer)
    # The output is closed after an error too, so that its reader keeps the images that it has.
    with contextlib.closing(sender), contextlib.redirect_stdout(sys.stderr), warnings_about(_NAME):
        while True:
            with blaming(_NAME):
                scan, head = next(scans, (None, None))
            if scan is None or head is None:
                return 0
            origin, causes = job.origin(scan), set[str]()
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataFitWarning)  # it would number the slice from 0
                for places, datasets, shown in _batches(job, scan, origin, causes):
                    for number, place in enumerate(places):
                        image, cause = datasets["reconstruction"][number], datasets["poor_fit_cause"][number]
                        image = image * np.exp(1j * datasets["phase"][number]) if is_complex else image
                        remark = "For research only" + f". DO NOT TRUST ({cause.decode()})" * bool(cause)
                        sender.send(image, shown, place, head, remark)
            warn_of(list(causes), [int(head["idx"]["slice"])] * len(causes), stacklevel=1)
