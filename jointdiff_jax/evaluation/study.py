"""What to evaluate, and the checks that come before any reconstruction."""

from collections.abc import Sequence
from dataclasses import dataclass

from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.exchange import External
from jointdiff_jax.evaluation.patterns import Sampling, check_pattern, sampling_for
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.spline_file import Correction
from jointdiff_jax.evaluation.subjects import Subject, fingerprints
from jointdiff_jax.io import Scan

BASELINE = "zero-filled"  # it estimates no coils, and its intensities are not corrected


@dataclass(frozen=True, kw_only=True)
class Study:
    subjects: Sequence[Subject]
    patterns: Sequence[str]
    solvers: Sequence[Solver]
    seed: int = 0  # of the patterns
    externals: Sequence[External] = ()
    correction: Correction | None = None  # a spline to apply
    fit_spline: bool = False
    write_inputs: bool = False
    pictured: int = 10  # the report shows the images of this many scans

    def samplings(self, subject: Subject, scan: Scan) -> list[Sampling]:
        try:
            return [sampling_for(pattern, scan, seed=self.seed) for pattern in self.patterns]
        except InputError as error:
            raise InputError(f"{subject.path}: {error}") from error

    def check(self) -> int:
        """Raise one `InputError` that names every unusable scan. Returns the number of slices."""
        for pattern in self.patterns:
            check_pattern(pattern)
            for solver in self.solvers:
                solver.recipe(pattern)
        if self.fit_spline and all(solver.method == BASELINE for solver in self.solvers):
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
        if not any((contrast, solver.method) in self.correction.splines for solver in self.solvers):
            fitted = ", ".join(f"{method} on {name}" for name, method in self.correction.splines)
            raise InputError(
                f"{subject.path}: the spline has no curve for these methods on the contrast {contrast!r}, "
                f"only for {fitted}. Fit one, or name the contrast with --contrast."
            )
