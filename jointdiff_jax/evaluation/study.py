"""What to evaluate: fully sampled scans, their references, and the checks before any reconstruction."""

import collections
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.exchange import External
from jointdiff_jax.evaluation.patterns import Sampling, check_pattern, sampling_for
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.spline import Correction
from jointdiff_jax.io import Scan, open_scan
from jointdiff_jax.io.output import targets
from jointdiff_jax.io.scan import middle, reference_image
from jointdiff_jax.metrics import SSIM_WINDOW
from jointdiff_jax.physics.masks import acceleration, is_fully_sampled

BASELINE = "zero-filled"  # it estimates no coils, and its intensities are not corrected
UNNAMED_CONTRAST, REFERENCE = "unnamed", "reference"
_FINGERPRINT_SIDE = 32


@dataclass(frozen=True, kw_only=True)
class Subject:
    """One file to evaluate on."""

    name: str
    path: Path
    reading: Mapping[str, Any] = field(default_factory=dict)  # keyword arguments of `open_scan`
    central: int | None = None  # keep only this many slices around the middle
    contrast: str | None = None  # overrules the file's own

    @contextmanager
    def open(self) -> Iterator[Scan]:
        with open_scan(self.path, **self.reading) as scan:
            numbers = scan.slice_numbers
            count = min(self.central or len(numbers), len(numbers))
            first = len(numbers) // 2 - count // 2
            yield replace(scan, slice_numbers=numbers[first : first + count])

    def find_contrast(self) -> str:
        """The given contrast, or else fastMRI's attribute `acquisition`."""
        if self.contrast or not h5py.is_hdf5(self.path):
            return self.contrast or UNNAMED_CONTRAST
        with h5py.File(self.path, "r") as file:
            value = file.attrs.get("acquisition", UNNAMED_CONTRAST)
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)

    def check(self, scan: Scan) -> None:
        """Refuse a scan that gives no reference."""
        if scan.trajectory is not None:
            raise InputError(f"{self.path} has a trajectory. Give fully sampled Cartesian scans.")
        if min(scan.crop or scan.image_shape) < SSIM_WINDOW:
            raise InputError(f"{self.path} is too small to score. Check --axes.")
        for number in scan.slice_numbers:
            measured = np.asarray(scan.read_slice(number).any(0))
            if not measured.any():
                raise InputError(f"{self.path}: slice {number} is empty. Leave it out with --slices.")
            if not is_fully_sampled(measured, scan.support):
                factor = acceleration(measured, scan.support)
                raise InputError(
                    f"{self.path} is already undersampled ({factor:.2f} times), so it has no reference. "
                    "Give fully sampled scans; `jointdiff recon` takes this one."
                )


def find_subjects(sources: Iterable[Path], helpers: Iterable[Path] = (), **fields: Any) -> list[Subject]:
    """Scans are named as `recon` names its results. A folder may also hold `helpers`, such as a prior."""
    names: dict[Path, str] = {}
    for source in sources:
        is_folder = source.is_dir()
        plan = (
            targets.plan_folder(source, Path(), targets.identities(helpers))
            if is_folder
            else {source: source}
        )
        names |= {path: result.stem for path, result in plan.items()}
    if not names:
        raise InputError("There are no scans. Give fully sampled raw files, or folders of them.")
    name, count = collections.Counter(map(str.casefold, names.values())).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} scans are named {name}, so their scores would mix. Rename them.")
    return [Subject(name=name, path=path, **fields) for path, name in names.items()]


def _check_names(names: Iterable[str], kind: str) -> None:
    """They become the names of folders."""
    taken = {REFERENCE.casefold()}
    for name in names:
        if not re.fullmatch(r"\w[\w .-]{0,63}", name):
            raise InputError(f"A {kind}'s name must be of letters and digits, not {name!r}.")
        if name.casefold() in taken:
            raise InputError(f"The name {name} is taken. Choose another for that {kind}.")
        taken.add(name.casefold())


def all_references(scan: Scan) -> list[np.ndarray]:
    """Of every slice of the file, chosen or not: the neighbours of a seen slice are no test either."""
    return [reference_image(scan, scan.read_slice(number)) for number in range(scan.shape[0])]


def fingerprints(scan: Scan) -> set[str]:
    """A digest for each slice of the file, chosen or not, that outlasts conversion, rescaling and padding.

    It holds only which of two neighbours near the centre of k-space is the stronger.
    """
    rows, columns = (middle(size, min(size, _FINGERPRINT_SIDE)) for size in scan.image_shape)
    centres = (scan.read_slice(number)[:, rows, columns] for number in range(scan.shape[0]))
    strengths = (np.abs(centre).sum(0, dtype=np.float64) for centre in centres if centre.any())
    return {
        hashlib.sha256(np.packbits(np.diff(strength) > 0).tobytes()).hexdigest() for strength in strengths
    }


@dataclass(frozen=True, kw_only=True)
class Study:
    subjects: Sequence[Subject]
    patterns: Sequence[str]
    solvers: Sequence[Solver]
    masks: Mapping[str, np.ndarray] = field(default_factory=dict)  # for the patterns that are the user's own
    functions: Mapping[str, Callable] = field(default_factory=dict)  # the user's own methods
    seed: int = 0  # of the patterns
    externals: Sequence[External] = ()
    correction: Correction | None = None  # a spline to apply
    fit_spline: bool = False
    write_inputs: bool = False
    pictured: int = 10  # the report shows the images of this many scans

    def samplings(self, subject: Subject, scan: Scan) -> list[Sampling]:
        try:
            return [
                sampling_for(name, scan, seed=self.seed, own=self.masks.get(name)) for name in self.patterns
            ]
        except InputError as error:
            raise InputError(f"{subject.path}: {error}") from error

    def check(self) -> int:
        """Raise one `InputError` that names every unusable scan. Returns the number of slices."""
        _check_names(
            [
                *(method.name for method in self.solvers),
                *self.functions,
                *(other.name for other in self.externals),
            ],
            "method",
        )
        for pattern in self.patterns:
            if pattern not in self.masks:
                check_pattern(pattern)
            for solver in self.solvers:
                solver.recipe(pattern)
        _check_names(self.patterns, "pattern")
        if self.fit_spline and all(solver.name == BASELINE for solver in self.solvers):
            raise InputError(f"Splines are not fitted for {BASELINE}. Add another method to --methods.")
        slices, problems = 0, []
        for subject in self.subjects:
            try:
                with subject.open() as scan:
                    self._check_subject(subject, scan)
                    slices += len(scan.slice_numbers)
            except InputError as error:
                problems.append(str(error))
        if len(problems) > 1:
            problems.insert(0, f"{len(problems)} of {len(self.subjects)} scans cannot be evaluated:")
        if problems:
            raise InputError("\n  ".join(problems))
        return slices

    def _check_subject(self, subject: Subject, scan: Scan) -> None:
        subject.check(scan)
        self.samplings(subject, scan)
        for external in self.externals:
            for pattern in external.folders:
                external.read(pattern, subject.name, scan)
        if self.correction is None:
            return
        if self.correction.fitted_on & fingerprints(scan):
            raise InputError(
                f"{subject.path}: the spline was fitted on this scan, and would flatter its scores. "
                "Fit it on hold-out scans, or leave this one out."
            )
        contrast = subject.find_contrast()
        if not any((contrast, solver.name) in self.correction.splines for solver in self.solvers):
            fitted = ", ".join(f"{method} on {name}" for name, method in self.correction.splines)
            raise InputError(
                f"{subject.path}: the spline has no curve for these methods on the contrast {contrast!r}, "
                f"only for {fitted}. Fit one, or name the contrast with --contrast."
            )
