"""`jointdiff tune`: search a grid of settings on fully sampled scans, and save the best."""

import argparse
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from jointdiff_jax.cli.shared.study_options import add_study_options, chosen_data
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation import tuning
from jointdiff_jax.evaluation.slice_cache import SliceCache
from jointdiff_jax.evaluation.solver import Solver
from jointdiff_jax.evaluation.study import BASELINE, Study
from jointdiff_jax.fingerprints import as_text, fingerprint
from jointdiff_jax.identity import weights_digest
from jointdiff_jax.io.output import targets
from jointdiff_jax.io.scan import reference_image
from jointdiff_jax.io.settings_file import Tuned, write_settings
from jointdiff_jax.metrics import PAPER_CONVENTION
from jointdiff_jax.pipeline.options import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help="the JSON file for `recon --config`"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an existing file")
    parser.add_argument(
        "--method",
        choices=[name for name in METHODS if name not in (BASELINE, "varnet")],
        default="paper",
        help="default: paper",
    )
    parser.add_argument(
        "--grid",
        action="append",
        default=[],
        metavar="NAME=A,B",
        help="the values to try for one setting; repeatable (default: the ends of lambda and mu)",
    )
    add_study_options(parser, patterns=["cartesian4"])


def run(args: argparse.Namespace) -> int:
    plain = {"method": args.method, "prior": args.prior}
    base = Solver.of(
        args.method, plain | {name: getattr(args, name) for name in ("steps", "seed", "preset", "faithful")}
    )
    study = Study(solvers=[base], **chosen_data(args))
    _check_output(args, study)

    def settings_at(changes: dict[str, Any]) -> dict[str, Any]:
        return base.changed(**changes).resolved()

    grid = _grid(args.grid) or tuning.default_grid(settings_at({}))
    # Resolving checks every value, and turns text into numbers, before anything runs.
    points = [{name: settings_at(point)[name] for name in grid} for point in tuning.grid_points(grid)]
    total = study.check() * len(args.patterns) * len(points)
    trials, unfinished = [], args.output.with_name(f".{args.output.name}.trials")  # from which it resumes
    unfinished.mkdir(exist_ok=True)
    with tqdm(total=total, unit="slice", desc="tune", disable=args.quiet) as bar:
        for trial in tuning.search(study, points, SliceCache(unfinished), bar.update):
            trials.append(trial)
            if not args.quiet:
                tqdm.write(_spell(trial))
    best = tuning.best_of(trials)
    # Untouched defaults stay out of the file, so that the method may still adapt them to a scan.
    untuned, wanted, changed = Solver.of(args.method, plain), settings_at(best.changes), dict[str, Any]()
    # One default can follow from another setting.
    while differing := dict(wanted.items() - untuned.changed(**changed).resolved().items()):
        changed |= differing
    weights, seen = weights_digest(base.network), as_text(map(fingerprint, _images(study)))
    kind = "bundled" if args.prior is None or str(args.prior) == "bundled" else "file"
    prior = f"{kind}:{weights}" if weights else ""
    write_settings(
        args.output, Tuned(args.method, dict(sorted((changed | best.changes).items())), seen, prior)
    )
    shutil.rmtree(unfinished)
    if not args.quiet:
        print(f"best mean PSNR ({PAPER_CONVENTION}): {_spell(best)}\nwrote {args.output}")
    return 0


def _images(study: Study) -> Iterator[np.ndarray]:
    for subject in study.subjects:
        with subject.open() as scan:
            yield from (reference_image(scan, scan.read_slice(number)) for number in scan.slice_numbers)


def _check_output(args: argparse.Namespace, study: Study) -> None:
    inputs = targets.identities(filter(None, [args.prior, *(subject.path for subject in study.subjects)]))
    if args.output.is_dir() or targets.identities([args.output]) & inputs:
        raise InputError(f"{args.output} is a folder or an input. Give -o a name such as tuned.json.")
    if args.output.exists() and not args.overwrite:
        raise InputError(f"{args.output} exists. Pass --overwrite to replace it, or choose another -o.")
    targets.check_writable(args.output.parent)


def _grid(requests: list[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for request in requests:
        name, _, values = (part.strip() for part in request.partition("="))
        if not name or not values or name in grid:
            raise InputError(f"--grid takes each setting once, as in mu_end=1,5,25, not {request!r}.")
        grid[name] = list(dict.fromkeys(value.strip() for value in values.split(",")))
    return grid


def _spell(trial: tuning.Trial) -> str:
    return f"{trial.psnr:6.2f} dB  " + "  ".join(f"{name}={value}" for name, value in trial.changes.items())
