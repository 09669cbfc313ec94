"""What the command, the stream and `reconstruct_file` do to each scan that they have opened."""

import dataclasses
import functools
import hashlib
import json
import os
import warnings
from collections.abc import Generator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import digest, weights_digest
from jointdiff_jax.io import Scan
from jointdiff_jax.io.arrays.maps import read_model
from jointdiff_jax.io.mask_file import load_mask, mask_for
from jointdiff_jax.io.opening import READING_OPTIONS, files_of
from jointdiff_jax.io.origin import FileIdentity, Origin
from jointdiff_jax.io.output.targets import identities
from jointdiff_jax.io.output.writing import Finished
from jointdiff_jax.io.scan import middle
from jointdiff_jax.io.shots.trajectories import load_trajectory
from jointdiff_jax.pipeline.options import Options, tuned_options
from jointdiff_jax.pipeline.prepare.inputs import from_scan
from jointdiff_jax.pipeline.prepare.models import MODELS, models_of, with_models
from jointdiff_jax.pipeline.result import Part
from jointdiff_jax.pipeline.schedule import Progress, solve_scan
from jointdiff_jax.pipeline.verdict import warn_of
from jointdiff_jax.sampling.patterns import is_pattern

FILE_OPTIONS = (
    *READING_OPTIONS,
    *Options.__annotations__,
    *MODELS,
    "mask",
    "sensitivities",
    "crop",
    "config",
)
_FILES = (
    "trajectory",
    "calibration",
    "noise",
    "sequence",
    "prior",
    "weights",
    "mask",
    "sensitivities",
    *MODELS,
)
# Always in a result's request. Other options are there only if they were changed.
_RECORDED = ("method", "settings", "seed", "samples", "steps", "virtual_coils", "preset", "prior", "mask")
_IMAGES = (
    "image",
    "phase",
    "sensitivities",
    "second_sensitivities",
    "zero_filled",
    "std",
    "error_bar",
    "doubtful",
    "noise_std",
    "g_factor",
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    reading: Mapping[str, Any]  # keyword arguments of `open_scan`
    options: Options
    mask: np.ndarray | str | None  # its values, or a pattern's name
    sensitivities: np.ndarray | Path | None
    models: Mapping[str, np.ndarray]  # arguments of `with_models`
    crop: bool
    request: Mapping[str, object]  # the options that shape a result, as it records them
    inputs: frozenset[FileIdentity]

    @classmethod
    def of(cls, asked: Mapping[str, Any]) -> "Job":
        """Everything that can be checked without a scan is checked here."""
        if unknown := [name for name in asked if name not in FILE_OPTIONS]:
            raise TypeError(f"There is no option {unknown[0]!r}. The options are {', '.join(FILE_OPTIONS)}.")
        given = {name: value for name, value in asked.items() if value is not None}
        config = [Path(given.pop("config"))] if "config" in given else []
        given = tuned_options(config[0], given) if config else given
        options = Options.among(given)
        _ = options.network
        for name in _FILES:
            value = given.get(name)
            if isinstance(value, os.PathLike | str) and not (
                name == "mask" and isinstance(value, str) and is_pattern(value)
            ):
                given[name] = Path(value)
        mask = load_mask(given["mask"]) if isinstance(given.get("mask"), Path) else given.get("mask")
        if "trajectory" in given:
            load_trajectory(given["trajectory"])
        crop, maps = bool(given.pop("crop", True)), given.get("sensitivities")
        request: dict[str, Any] = {name: getattr(Options, name, None) for name in _RECORDED} | {
            "settings": {}
        }
        for name, value in given.items():
            if (default := getattr(Options, name, None)) is None or value != default:
                request[name] = value
        return cls(
            reading={name: value for name, value in given.items() if name in READING_OPTIONS},
            options=options,
            mask=mask if mask is None or isinstance(mask, str) else np.asarray(mask),
            sensitivities=maps if maps is None or isinstance(maps, Path) else np.asarray(maps),
            models={
                name: read_model(value, name) if isinstance(value, Path) else np.asarray(value)
                for name, value in given.items()
                if name in MODELS
            },
            crop=crop,
            request=json.loads(json.dumps(request | {"no_crop": not crop}, default=_fingerprint)),
            inputs=identities(value for value in (*config, *given.values()) if isinstance(value, Path)),
        )

    def masks(self, scan: Scan) -> np.ndarray | None:
        return None if self.mask is None else mask_for(scan, self.mask, seed=self.options.seed)

    def origin(self, scan: Scan, path: Path | None = None) -> Origin:
        numbers, geometry, positions = list(scan.slice_numbers), scan.geometry, None
        if geometry is not None:
            rows, columns = map(middle, scan.image_shape, (self.crop and scan.crop) or scan.image_shape)
            geometry = geometry.part(numbers, (rows.start, columns.start))
        if scan.bands is not None and self.options.series:
            raise InputError("The frames of a multiband scan cannot be coupled. Leave out --series.")
        if scan.positions is not None and (
            self.options.series or scan.names_its_frames or "basis" in self.models
        ):
            positions = scan.positions[numbers]
        if self.options.series and (positions is None or len(set(positions)) == len(numbers)):
            warnings.warn(
                "no position has more than one frame, so there is no series to couple.", stacklevel=1
            )
        return Origin(
            slice_numbers=scan.slice_numbers,
            counters={name: values[numbers] for name, values in scan.counters.items()},
            time_stamps={name: ticks[numbers] for name, ticks in scan.time_stamps.items()},
            positions=positions,
            geometry=geometry,
            header=scan.header,
            bart_axes=scan.bart_axes,
            slices_per_slab=scan.slices_per_slab,
            columns_are_partitions=scan.columns_are_partitions,
            basis=self.models.get("basis"),
            request=self.request,
            identity={"scan": scan.digest(), "options": self._digest},
            inputs=self.inputs | identities([path] if path else []),
        )

    @functools.cached_property
    def _digest(self) -> str:
        network = self.options.network
        return digest(self.request, getattr(network, "description", ""), weights_digest(network))

    def parts(
        self, scan: Scan, origin: Origin, progress: Progress | None = None, finished: Finished | None = None
    ) -> Generator[Part]:
        """The slices as they are done. After the last, a warning names those that are not to be trusted."""
        finished = finished or {}
        numbers, masks = np.array(scan.slice_numbers), self.masks(scan)
        causes, slices = np.full(len(numbers), "", object), from_scan(scan, masks, self.sensitivities)
        slices = with_models(slices, **models_of(scan, self.models, self.options.series))
        causes[list(finished)] = list(finished.values())
        with closing(solve_scan(slices, origin.frames(), self.options, progress, finished.keys())) as parts:
            for places, part in parts:
                causes[places] = part.poor_fit_cause
                images = {name: x for name, x in part.arrays().items() if self.crop and name in _IMAGES}
                changes: dict[str, Any] = {name: scan.cropped(x) for name, x in images.items()}
                yield (
                    places,
                    dataclasses.replace(
                        part, mask=None if masks is None else masks[numbers[places]], **changes
                    ),
                )
        warn_of(causes.tolist(), origin.slice_numbers, stacklevel=4)


def _fingerprint(value: object) -> object:
    """A file's name can hold a patient's, so results record a digest of its content instead."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return f"array:{digest(value)[:16]}"
    if not isinstance(value, Path):
        return dict(value) if isinstance(value, Mapping) else "given in Python"
    if str(value) == "bundled" and not value.exists():
        return str(value)
    with files_of(value)[-1].open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"
