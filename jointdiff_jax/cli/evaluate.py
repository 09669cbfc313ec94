"""`jointdiff evaluate`: undersample fully sampled scans, reconstruct and score them."""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

from jointdiff_jax.cli.shared.study_options import (
    add_study_options,
    at_least,
    chosen_data,
    listed,
)
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.api import DEFAULT_METHODS
from jointdiff_jax.evaluation.evaluate import INPUTS, METRICS, REPORT, SPLINE, carry_out
from jointdiff_jax.evaluation.exchange import External
from jointdiff_jax.evaluation.patterns import PAPER_PATTERNS
from jointdiff_jax.evaluation.report.findings import Findings
from jointdiff_jax.evaluation.report.tables import summary
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.spline import read_correction
from jointdiff_jax.evaluation.study import BASELINE, Study
from jointdiff_jax.io.settings_file import read_settings
from jointdiff_jax.pipeline.options import METHODS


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
        help=f"each a METHOD, or NAME=METHOD:PRIOR (default: {','.join(DEFAULT_METHODS)})",
    )
    add_study_options(parser, patterns=PAPER_PATTERNS)
    parser.add_argument("--weights", type=Path, metavar="FILE", help="for the method varnet, as safetensors")
    parser.add_argument(
        "--denoise", action="store_true", help="score each method's own estimate, as other tools give theirs"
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
        help="also score FOLDER/PATTERN/SCAN.h5, or .cfl, .npy, .npz, .mat or .nii; repeatable",
    )


def run(args: argparse.Namespace) -> int:
    study = Study(
        solvers=_solvers(args),
        **(data := chosen_data(args, contrast=args.contrast)),
        externals=find_externals(args.external, data["patterns"]),
        correction=None if args.spline is None else read_correction(args.spline),
        fit_spline=args.fit_spline,
        write_inputs=args.write_inputs,
        pictured=args.pictured,
    )
    findings = carry_out(study, args.output, quiet=args.quiet)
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
    chosen = {}
    for request in args.methods:
        name, _, rest = request.partition("=")
        method, _, prior = (rest or name).partition(":")
        if name in chosen:
            raise InputError(f"--methods has the name {name} twice. Choose another for one.")
        chosen[name] = method, Path(prior).expanduser() if prior else args.prior
    methods, configs = [method for method, _ in chosen.values()], dict[str, Path]()
    for path in args.config:
        if (method := read_settings(path).method) not in methods:
            raise InputError(f"{path} is for the method {method}. Add that to --methods, or leave it out.")
        if method in configs:
            raise InputError(f"{path} is a second config for {method}. Give one for each method.")
        configs[method] = path
    if args.preset and "paper" not in methods:
        raise InputError("--preset is for the method paper. Add that to --methods, or leave it out.")
    if args.weights and "varnet" not in methods:
        raise InputError("--weights is for the method varnet. Add that to --methods, or leave it out.")
    return [
        Solver.of(
            name,
            {
                "method": method,
                "prior": prior,
                "steps": args.steps,
                "seed": args.seed,
                "weights": args.weights if method == "varnet" else None,
                "faithful": args.faithful and method != "fast",
                "denoise": args.denoise and method not in (BASELINE, "varnet"),
                "config": configs.get(method),
                "preset": args.preset if method == "paper" else None,
            },
        )
        for name, (method, prior) in chosen.items()
    ]


def find_externals(requests: list[str], patterns: Sequence[str]) -> list[External]:
    pairs = [request.partition("=")[::2] for request in requests]
    if not all(folder for _, folder in pairs):
        raise InputError(f"--external takes NAME=FOLDER, not {' '.join(requests)!r}.")
    if taken := [name for name, _ in pairs if name in METHODS]:
        raise InputError(f"--external: the name {taken[0]} is taken. Choose another.")
    return [External.find(name, Path(folder).expanduser(), patterns) for name, folder in pairs]
