"""From a raw file to its image: what the command and `reconstruct_file` both do."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.io import Scan
from jointdiff_jax.io.mask_file import load_mask, mask_for
from jointdiff_jax.io.opening import Reading, files_of, open_scan
from jointdiff_jax.io.origin import FileIdentity, Origin
from jointdiff_jax.io.output.targets import identities
from jointdiff_jax.io.trajectories import load_trajectory
from jointdiff_jax.physics.masks import is_pattern
from jointdiff_jax.pipeline.conclude.judging import warn_of
from jointdiff_jax.pipeline.options import Options, Solving, resolve_options
from jointdiff_jax.pipeline.result import Part, Reconstruction, joined
from jointdiff_jax.pipeline.running import Progress
from jointdiff_jax.pipeline.streaming import origin_of, reconstruct_parts

_FILES = ("trajectory", "calibration", "sequence", "prior", "weights", "mask")
# Always in a result's request. Other options are there only if they were changed.
_RECORDED: dict[str, object] = {"method": "fast", "settings": {}, "seed": 0, "samples": 1}
_RECORDED |= dict.fromkeys(("steps", "virtual_coils", "preset", "prior", "mask"))
_DEFAULTS = {
    "centre_echo": True,
    "correct_delays": True,
    "share_coils": True,
    "series": False,
    "faithful": False,
}


class FileOptions(Reading, Solving, total=False):
    mask: ArrayLike | os.PathLike[str] | str | None
    crop: bool
    share_coils: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """What is done to each scan."""

    reading: Mapping[str, Any]  # keyword arguments of `open_scan`
    options: Options
    mask: np.ndarray | str | None  # its values, or a pattern's name
    crop: bool
    share_coils: bool
    request: Mapping[str, object]  # the options that shape a result, as it records them
    inputs: frozenset[FileIdentity]

    @classmethod
    def of(cls, asked: FileOptions) -> "Job":
        """Everything that can be checked without a scan is checked here."""
        known = FileOptions.__annotations__
        if unknown := [name for name in asked if name not in known]:
            raise TypeError(f"There is no option {unknown[0]!r}. The options are {', '.join(known)}.")
        given: dict[str, Any] = {name: value for name, value in asked.items() if value is not None}
        for name in _FILES:
            value = given.get(name)
            if isinstance(value, os.PathLike) or (
                isinstance(value, str) and not (name == "mask" and is_pattern(value))
            ):
                given[name] = Path(value)
        options = resolve_options(asked)
        mask = load_mask(given["mask"]) if isinstance(given.get("mask"), Path) else given.get("mask")
        if "trajectory" in given:
            load_trajectory(given["trajectory"])
        crop = bool(given.pop("crop", True))
        changed = {
            name: value for name, value in given.items() if name not in _DEFAULTS or value != _DEFAULTS[name]
        }
        return cls(
            reading={name: value for name, value in given.items() if name in Reading.__annotations__},
            options=options,
            mask=mask if mask is None or isinstance(mask, str) else np.asarray(mask),
            crop=crop,
            share_coils=bool(given.get("share_coils", True)),
            request=json.loads(json.dumps(_RECORDED | changed | {"no_crop": not crop}, default=_fingerprint)),
            inputs=identities(value for value in given.values() if isinstance(value, Path)),
        )

    def masks(self, scan: Scan) -> np.ndarray | None:
        return None if self.mask is None else mask_for(scan, self.mask, seed=self.options.seed)

    def origin(self, scan: Scan, path: Path | None = None) -> Origin:
        origin = origin_of(scan, crop=self.crop, series=self.options.series)
        inputs = self.inputs | identities([path] if path else [])
        return dataclasses.replace(origin, request=self.request, inputs=inputs)

    def parts(self, scan: Scan, origin: Origin, progress: Progress | None = None) -> Generator[Part]:
        """The slices as they are done. After the last, a warning names those that are not to be trusted."""
        causes = np.full(len(origin.slice_numbers), "", object)
        facts = {"crop": self.crop, "share_coils": self.share_coils or self.options.series}
        parts = reconstruct_parts(
            scan, origin, self.options, mask=self.masks(scan), progress=progress or (lambda _: None), **facts
        )
        with closing(parts):
            for places, part in parts:
                causes[list(places)] = part.poor_fit_cause
                yield places, part
        warn_of(causes.tolist(), origin.slice_numbers, stacklevel=4)


def _fingerprint(value: object) -> object:
    """A file's name can hold a patient's, so results record a digest of its content instead."""
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, Path):
        return dict(value) if isinstance(value, Mapping) else "given in Python"
    if str(value).startswith("bundled") and not value.exists():
        return str(value)
    with files_of(value)[-1].open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"


def reconstruct_file(
    path: str | os.PathLike[str],
    *,
    progress: Callable[[float], object] | None = None,
    **options: Unpack[FileOptions],
) -> Reconstruction:
    """What `jointdiff recon` makes of a raw file, with a slice axis, its geometry, and a `save` method.

    The options are those of `open_scan`; those of `reconstruct` that do not describe the data; `mask`, a
    pattern, file or array by which to undersample; `crop=False` to keep oversampling; and `share_coils=False`
    to give each echo or time frame coils of its own.

    Raises:
        InputError: with the cause and the remedy.
    """
    job = Job.of(options)
    with open_scan(path, **job.reading) as scan:
        origin = job.origin(scan, Path(path))
        whole = joined(job.parts(scan, origin, progress), len(origin.slice_numbers))
    return dataclasses.replace(whole, origin=origin)
