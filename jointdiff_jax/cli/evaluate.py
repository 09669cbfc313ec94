"""`jointdiff evaluate`: undersample fully sampled scans, reconstruct and score them."""

import argparse
import re
import warnings
from pathlib import Path

from jointdiff_jax.cli.shared.study_options import (
    add_study_options,
    at_least,
    chosen_prior,
    find_subjects,
    listed,
)
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.evaluate import INPUTS, METRICS, REPORT, SPLINE, evaluate
from jointdiff_jax.evaluation.exchange import External
from jointdiff_jax.evaluation.patterns import PAPER_PATTERNS
from jointdiff_jax.evaluation.report.findings import Findings
from jointdiff_jax.evaluation.report.plates import REFERENCE
from jointdiff_jax.evaluation.report.tables import summary
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.spline import read_correction
from jointdiff_jax.evaluation.study import Study
from jointdiff_jax.io.settings_file import Tuned, read_settings
from jointdiff_jax.pipeline.options import METHODS
from jointdiff_jax.varnet.file import load_varnet

DEFAULT_METHODS = ("zero-filled", "tv", "paper", "fast")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="DIR", help="the same folder again resumes"
    )
    parser.add_argument(
        "--methods",
        "--method",
        type=listed,
        default=DEFAULT_METHODS,
        metavar="A,B",
        help=f"default: {','.join(DEFAULT_METHODS)}",
    )
    add_study_options(parser, patterns=PAPER_PATTERNS)
    parser.add_argument("--weights", type=Path, metavar="FILE", help="for the method varnet, as safetensors")
    parser.add_argument(
        "--faithful", action="store_true", help="the paper's procedure for all methods but fast"
    )
    parser.add_argument(
        "--config",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="one method's settings from `jointdiff tune`; repeatable",
    )
    parser.add_argument(
        "--pictured",
        type=at_least(0),
        default=Study.pictured,
        metavar="N",
        help="show the images of the first N scans in the report (default: %(default)s)",
    )
    add_exchange_options(parser)

    group = parser.add_argument_group("the paper's intensity correction")
    choice = group.add_mutually_exclusive_group()
    choice.add_argument("--fit-spline", action="store_true", help=f"fit it on these scans: DIR/{SPLINE}")
    choice.add_argument("--spline", type=Path, metavar="FILE", help="apply one fitted on other scans")
    group.add_argument(
        "--contrast", metavar="NAME", help="the scans' contrast (default: fastMRI's attribute)"
    )


def add_exchange_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("other tools")
    group.add_argument(
        "--write-inputs",
        action="store_true",
        help=f"write the undersampled scans as {INPUTS}/PATTERN/SCAN.h5",
    )
    group.add_argument(
        "--external",
        action="append",
        default=[],
        metavar="NAME=FOLDER",
        help="also score FOLDER/PATTERN/SCAN.h5, in fastMRI's layout; repeatable",
    )


def run(args: argparse.Namespace) -> int:
    study = Study(
        solvers=_solvers(args),
        subjects=find_subjects(args, contrast=args.contrast),
        patterns=args.patterns,
        seed=args.seed,
        externals=find_externals(args.external, args.patterns),
        correction=None if args.spline is None else read_correction(args.spline),
        fit_spline=args.fit_spline,
        write_inputs=args.write_inputs,
        pictured=args.pictured,
    )
    findings = evaluate(study, args.output, quiet=args.quiet)
    warn_of_notes(findings)
    if not args.quiet:
        print(summary(findings))
        print(f"{findings.computed} computed, {findings.resumed} already done")
        extras = [SPLINE] * args.fit_spline + [INPUTS] * args.write_inputs
        print(f"wrote {', '.join(str(args.output / name) for name in (METRICS, REPORT, *extras))}")
    return 0


def warn_of_notes(findings: Findings) -> None:
    for note in findings.notes:
        warnings.warn(note, stacklevel=1)


def _solvers(args: argparse.Namespace) -> list[Solver]:
    tuned: dict[str, Tuned] = {}
    for path in args.config:
        method = (found := read_settings(path)).method
        if method not in args.methods:
            raise InputError(f"{path} is for the method {method}. Add that to --methods, or leave it out.")
        if method in tuned:
            raise InputError(f"{path} is a second config for {method}. Give one for each method.")
        tuned[method] = found
    if args.preset and "paper" not in args.methods:
        raise InputError("--preset is for the method paper. Add that to --methods, or leave it out.")
    if args.weights and "varnet" not in args.methods:
        raise InputError("--weights is for the method varnet. Add that to --methods, or leave it out.")
    prior, weights = chosen_prior(args), args.weights and load_varnet(args.weights)
    solvers = [
        Solver(
            method=method,
            prior=prior,
            steps=args.steps,
            seed=args.seed,
            weights=weights if method == "varnet" else None,
            faithful=args.faithful and method != "fast",
            tuned_on=tuned[method].seen if method in tuned else "",
            settings=tuned[method].settings if method in tuned else {},
            presets=dict.fromkeys(args.patterns, args.preset) if args.preset and method == "paper" else {},
        )
        for method in args.methods
    ]
    for solver in solvers:
        if solver.method in tuned:
            tuned[solver.method].check_prior(solver.network, is_chosen=prior is not None)
    return solvers


def find_externals(requests: list[str], patterns: tuple[str, ...]) -> list[External]:
    externals: dict[str, External] = {}
    for request in requests:
        name, _, folder = request.partition("=")
        if not folder or not re.fullmatch(r"\w[\w .-]*", name):
            raise InputError(
                f"--external takes NAME=FOLDER with a name of letters and digits, not {request!r}."
            )
        if name in (*METHODS, *externals, REFERENCE):
            raise InputError(f"--external: the name {name} is taken. Choose another.")
        externals[name] = External.find(name, Path(folder).expanduser(), patterns)
    return list(externals.values())
