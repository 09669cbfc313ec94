"""Run the paper's Table 2 on fastMRI's knee multicoil_val, and print its figures beside yours.

    python scripts/reproduce_table2.py FOLDER -o DIR --prior knee.npz

The paper's methods run as in the paper (`--faithful`). Our default, fast with the bundled prior, has a
column of its own.
For each contrast, the spline is fitted on the validation files and applied to the test files. It resumes.
The files, presets and published figures are in configs/table2.py. It has not been run on fastMRI itself.
"""

import argparse
import dataclasses
import runpy
import sys
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

from jointdiff_jax.cli.evaluate import add_exchange_options, find_externals, warn_of_notes
from jointdiff_jax.cli.shared.failures import explain
from jointdiff_jax.cli.shared.study_options import at_least, listed
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.api import DEFAULT_METHODS
from jointdiff_jax.evaluation.evaluate import carry_out
from jointdiff_jax.evaluation.report.findings import Findings
from jointdiff_jax.evaluation.report.tables import Cell, Table
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.study import Study, Subject
from jointdiff_jax.io.settings_file import read_settings
from jointdiff_jax.metrics import PAPER_CONVENTION
from jointdiff_jax.samplers.paper import PRESETS

CONFIG = Path(__file__).resolve().parent.parent / "configs" / "table2.py"
HEADINGS = {"fast": "our default (fast)", "varnet": "VN (varnet)"}


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="fastMRI's knee multicoil_val")
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="DIR")
    parser.add_argument(
        "--prior", type=Path, metavar="FILE", help="for the method paper (default: the bundled)"
    )
    parser.add_argument(
        "--config",
        action="append",
        default=[],
        metavar="[ROW=]FILE",
        help="from `jointdiff tune`, for all rows of Table 1 or one such as cartesian-pd; repeatable",
    )
    parser.add_argument("--weights", type=Path, metavar="FILE", help="a variational network, for its column")
    parser.add_argument("--methods", type=listed, default=DEFAULT_METHODS, metavar="A,B")
    parser.add_argument("--steps", type=at_least(1), metavar="N", help="of the method paper (default: 1000)")
    parser.add_argument("--allow-missing", action="store_true", help="run on the files that are there")
    add_exchange_options(parser)
    return parser.parse_args(words)


def check_files(args: argparse.Namespace, config: Any) -> None:
    wanted = [
        name for split in (config.test_files, config.validation_files) for c in split for name in split[c]
    ]
    missing = [name for name in wanted if not (args.folder / name).is_file()]
    if missing:
        message = (
            f"{args.folder} lacks {len(missing)} of the paper's {len(wanted)} files: {', '.join(missing)}."
        )
        if not args.allow_missing:
            raise InputError(f"{message} Add them, or pass --allow-missing.")
        print(f"warning: {message} The means are not comparable with the paper's.", file=sys.stderr)


def tuned_files(requests: Sequence[str], method: str) -> dict[str, Path]:
    """By the row of Table 1; under "" for all other rows."""
    files = {row: [] for row in ("", *PRESETS)}
    for request in requests:
        row, _, file = request.partition("=") if "=" in request else ("", "", request)
        if row not in files:
            raise InputError(f"--config: Table 1 has no row {row!r}. Use one of {', '.join(PRESETS)}.")
        files[row] += [Path(file)] * (read_settings(Path(file)).method == method)
    if any(paths[1:] for paths in files.values()):
        raise InputError(f"--config gives {method} two files for one row. Write ROW=FILE for each.")
    return {row: paths[0] for row, paths in files.items() if paths}


def run_contrast(args: argparse.Namespace, config: Any, contrast: str) -> Findings | None:
    def present(names: Sequence[str]) -> list[Subject]:
        return [
            Subject(name=path.stem, path=path, central=config.central_slices, contrast=contrast)
            for name in names
            if (path := args.folder / name).is_file()
        ]

    presets = {pattern: f"{row}-{contrast.lower()}" for pattern, row in config.preset_rows.items()}
    patterns = tuple(presets)
    methods = [*args.methods, *["varnet"] * (args.weights is not None and "varnet" not in args.methods)]
    own = {"paper": {"prior": args.prior, "steps": args.steps}, "varnet": {"weights": args.weights}}
    solvers = []
    for method in methods:
        files = tuned_files(args.config, method)
        by_pattern = {
            pattern: {"config": files.get(row, files.get("")), "preset": row if method == "paper" else None}
            for pattern, row in presets.items()
        }
        options = {"method": method, "faithful": method != "fast", **own.get(method, {})}
        solvers.append(Solver.of(method, options, by_pattern))
    test = Study(
        subjects=present(config.test_files[contrast]),
        patterns=patterns,
        solvers=solvers,
        externals=find_externals(args.external, patterns),
        write_inputs=args.write_inputs,
    )
    if not test.subjects:
        return None
    test.check()  # before the hours that the hold-out scans take
    corrected = [solver for solver in solvers if solver.name in ("tv", "paper")]
    if corrected and (subjects := present(config.validation_files[contrast])):
        hold_out = Study(subjects=subjects, patterns=patterns, solvers=corrected, fit_spline=True)
        correction = carry_out(hold_out, args.output / f"{contrast}-validation").correction
        test = dataclasses.replace(test, correction=correction)
    findings = carry_out(test, args.output / contrast)
    warn_of_notes(findings)
    return findings


def comparison(contrast: str, findings: Findings, config: Any) -> Table:
    published: Mapping[str, Sequence[float]] = config.published_psnr[contrast]
    methods = list(dict.fromkeys(score.method for score in findings.images))
    rows = []
    for pattern in dict.fromkeys(score.pattern for score in findings.images):
        yours = [
            [
                score.paper.psnr
                for score in findings.images
                if (score.pattern, score.method) == (pattern, method)
            ]
            for method in methods
        ]
        texts = [f"{value:.2f}" for value in published[pattern]]
        texts += [f"{fmean(values):.2f}" if values else "n/a" for values in yours]
        rows.append([Cell(text) for text in (pattern, *texts)])
    used, listed_files = len({score.scan for score in findings.images}), len(config.test_files[contrast])
    title = f"{contrast}: PSNR in dB ({PAPER_CONVENTION}), published and on {used} of {listed_files} files"
    return Table(
        title,
        [
            "pattern",
            *(f"published {name}" for name in config.published_methods),
            *(HEADINGS.get(own, own) for own in methods),
        ],
        rows,
    )


def main(words: Sequence[str] | None = None) -> int:
    args, config = parse(words), runpy.run_path(str(CONFIG))["get_config"]()
    try:
        check_files(args, config)
        results = {contrast: run_contrast(args, config, contrast) for contrast in config.test_files}
        if not any(results.values()):
            raise InputError(f"{args.folder} has none of the test files. Name fastMRI's knee multicoil_val.")
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return 1
    for contrast, findings in results.items():
        if findings is not None:
            print(comparison(contrast, findings, config).markdown())
    return 0


if __name__ == "__main__":
    warnings.formatwarning = lambda message, *_: f"warning: {message}\n"
    sys.exit(main())
