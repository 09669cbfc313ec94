"""Carry out a study and write its folder."""

import collections
import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
from tqdm import tqdm

from jointdiff_jax.atomic import atomic_path, sole_writer
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation import coil_quality
from jointdiff_jax.evaluation.cases import Case, run_case
from jointdiff_jax.evaluation.exchange import call_function, write_input
from jointdiff_jax.evaluation.patterns import Sampling
from jointdiff_jax.evaluation.report import tables
from jointdiff_jax.evaluation.report.findings import CoilScore, Findings, ImageScore
from jointdiff_jax.evaluation.report.page import write_report
from jointdiff_jax.evaluation.report.plates import make_plate
from jointdiff_jax.evaluation.slice_cache import SliceCache
from jointdiff_jax.evaluation.solver import AS_GIVEN
from jointdiff_jax.evaluation.spline import Correction, Scatter, write_correction
from jointdiff_jax.evaluation.study import BASELINE, Study, Subject, all_references, fingerprints
from jointdiff_jax.io import Scan
from jointdiff_jax.io.scan import reference_image
from jointdiff_jax.io.selection import spell_slices
from jointdiff_jax.metrics import fastmri_scores, paper_scores
from jointdiff_jax.pipeline.verdict import CAUSES

METRICS, NULL_SPACE, SUMMARY, REPORT = "metrics.csv", "nullspace.csv", "summary.md", "report.html"
SPLINE, INPUTS, IMAGES, CACHE = "spline.json", "inputs", "images", "finished-slices"
WITH_SPLINE = "+spline"
_SPLINED = ("paper", "tv")
_OTHER_SCALE = 1.15  # a reconstruction in the right units is within a few percent


def carry_out(study: Study, folder: Path, *, quiet: bool = False) -> Findings:
    """Undersample, reconstruct and score. What an earlier call finished in `folder` is not done again."""
    _check_folder(folder, study)
    total = study.check() * len(study.patterns) * len(study.solvers)
    (folder / CACHE).mkdir(parents=True, exist_ok=True)
    with sole_writer(folder):
        return _carried_out(study, folder, total, quiet)


def _carried_out(study: Study, folder: Path, total: int, quiet: bool) -> Findings:
    run = _Run(study, folder)
    with tqdm(total=total, unit="slice", desc="evaluate", disable=quiet) as bar:
        for position, subject in enumerate(study.subjects):
            with subject.open() as scan:
                run.add(subject, scan, bar.update, pictured=position < study.pictured)
    findings = run.finish()
    tables.write_metrics(findings, folder / METRICS)
    tables.write_null_space(findings, folder / NULL_SPACE)
    tables.write_summary(findings, folder / SUMMARY)
    write_report(study, findings, folder / REPORT)
    return findings


def _check_folder(folder: Path, study: Study) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give -o a folder.")
    if not (folder / CACHE).is_dir():
        for name in (METRICS, NULL_SPACE, SUMMARY, REPORT, SPLINE, INPUTS, IMAGES):
            if (folder / name).exists():
                raise InputError(f"{folder / name} is not from an evaluation. Move it, or choose another -o.")
    sources = [subject.path for subject in study.subjects]
    sources += [source for external in study.externals for source in external.folders.values()]
    for source in sources:
        if study.write_inputs and source.resolve().is_relative_to((folder / INPUTS).resolve()):
            raise InputError(f"--write-inputs could replace {source}. Move it, or choose another -o.")
        if source.resolve().is_relative_to((folder / IMAGES).resolve()):
            raise InputError(f"This study's images could replace {source}. Move it, or choose another -o.")


class _Run:
    """Gathers findings scan by scan, so that only one scan's images are in memory."""

    def __init__(self, study: Study, folder: Path) -> None:
        self._study, self._folder = study, folder
        self._cache = SliceCache(folder / CACHE)
        self._findings = Findings(correction=study.correction)
        self._scatters: dict[tuple[str, str], Scatter] = collections.defaultdict(Scatter)
        self._fitted_on: set[str] = set()

    def add(self, subject: Subject, scan: Scan, progress: Callable[[int], object], *, pictured: bool) -> None:
        study, contrast = self._study, subject.find_contrast()
        references = np.stack([reference_image(scan, scan.read_slice(n)) for n in scan.slice_numbers])
        if study.fit_spline:
            self._fitted_on |= fingerprints(scan)
        images = functools.cache(lambda: all_references(scan))
        self._findings.notes += [
            f"{subject.name} was used to train or tune {solver.name}, which flatters its scores."
            for solver in study.solvers
            if solver.has_seen(images)
        ]
        for sampling in study.samplings(subject, scan):
            if study.write_inputs:
                path = self._folder / INPUTS / sampling.name / f"{subject.name}.h5"
                write_input(path, scan, sampling, contrast)
            case = run_case(scan, sampling, study.solvers, self._cache, progress)
            self._handle_splines(case, references, contrast)
            for name, function in study.functions.items():
                volume, case.seconds[name] = call_function(name, function, scan, sampling)
                self._add_external(case, name, volume, references, f"{subject.name}, {sampling.name}")
            for name, slices_done in case.images.items():
                (folder := self._folder / IMAGES / name / sampling.name).mkdir(parents=True, exist_ok=True)
                with atomic_path(folder / f"{subject.name}.npy") as temporary:
                    np.save(temporary, slices_done)
            for external in study.externals:
                if sampling.name in external.folders:
                    volume = external.read(sampling.name, subject.name, scan)
                    self._add_external(
                        case, external.name, volume, references, f"{subject.name}, {sampling.name}"
                    )
            self._score(subject.name, contrast, sampling, case, references)
            for method, causes in case.causes.items():
                for cause in sorted(set(causes) - {""}):
                    slices = spell_slices(np.array(scan.slice_numbers)[np.array(causes) == cause].tolist())
                    self._findings.notes.append(
                        f"{subject.name}, {sampling.name}: the result of {method} is doubtful in slice "
                        f"{slices}: {CAUSES[cause].partition('. ')[0]} ({cause})."
                    )
            if pictured:
                self._findings.plates.append(make_plate(subject.name, scan, sampling, case, references))

    def _add_external(
        self, case: Case, name: str, volume: np.ndarray, references: np.ndarray, where: str
    ) -> None:
        """A result in other units is scored after one factor, which is the reference's only help to it."""
        found, wanted = volume.astype(float), references.astype(float)
        factor = np.vdot(found, wanted) / (np.vdot(found, found) or np.inf)
        if factor > 0 and not 1 / _OTHER_SCALE < factor < _OTHER_SCALE:
            self._findings.notes.append(
                f"{where}: {name} is in another scale, and is scored times {factor:.4g}."
            )
            volume = (found * factor).astype(np.float32)
        case.images[name] = list(volume)

    def _handle_splines(self, case: Case, references: np.ndarray, contrast: str) -> None:
        splines = self._study.correction.splines if self._study.correction else {}
        for method, images in list(case.images.items()):
            if self._study.fit_spline and method != BASELINE:
                for image, reference in zip(images, references, strict=True):
                    self._scatters[contrast, method].add(image, reference)
            if spline := splines.get((contrast, method)):
                case.images[method + WITH_SPLINE] = [spline.correct(image) for image in images]
                case.seconds[method + WITH_SPLINE] = case.seconds[method]

    def _score(
        self, name: str, contrast: str, sampling: Sampling, case: Case, references: np.ndarray
    ) -> None:
        for method, images in case.images.items():
            row = ImageScore(
                scan=name,
                pattern=sampling.name,
                method=method,
                paper=paper_scores(np.stack(images), references),
                fastmri=fastmri_scores(np.stack(images), references),
                seconds=float(np.mean(case.seconds[method])) if method in case.seconds else None,
                acceleration=sampling.acceleration,
                slices=len(images),
                contrast=contrast,
                causes=case.causes.get(method.removesuffix(WITH_SPLINE)),
            )
            self._findings.images.append(row)
        for method, residuals in case.residuals.items():
            residual = float(np.mean(list(map(coil_quality.relative_residual, residuals, references))))
            lines = sampling.calibration_lines
            self._findings.coils.append(CoilScore(name, sampling.name, method, residual, lines))

    def finish(self) -> Findings:
        findings = self._findings
        findings.computed, findings.resumed = self._cache.computed, self._cache.resumed
        if (
            self._study.correction is None
            and not self._study.fit_spline
            and any(
                solver.asked().faithful and solver.asked().name in _SPLINED for solver in self._study.solvers
            )
        ):
            findings.notes.append(
                "The paper corrects intensities with a spline, and none was given with --spline."
            )
        findings.finishes = {solver.name: solver.finish for solver in self._study.solvers}
        ours = [name for name, finish in findings.finishes.items() if finish != AS_GIVEN]
        others = [*self._study.functions, *(external.name for external in self._study.externals)]
        findings.finishes |= dict.fromkeys(others, AS_GIVEN)
        if ours and others:
            findings.remark = (
                f"The images of {', '.join(ours)} get the measured samples back, and a noise floor, as the "
                f"reference has. Those of {', '.join(others)} do not. The option denoise leaves both out."
            )
        for external in self._study.externals:
            if absent := [pattern for pattern in self._study.patterns if pattern not in external.folders]:
                findings.notes.append(f"{external.name} has no results for {', '.join(absent)}.")
        if self._study.fit_spline:
            splines = {key: scatter.fit() for key, scatter in self._scatters.items()}
            findings.correction = Correction(splines, frozenset(self._fitted_on))
            write_correction(findings.correction, self._folder / SPLINE)
        return findings
