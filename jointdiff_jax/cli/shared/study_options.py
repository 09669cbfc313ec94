"""The arguments that `evaluate` and `tune` share."""

import argparse
import collections
from collections.abc import Callable, Sequence
from pathlib import Path

from jointdiff_jax.cli.shared.scan_options import add_scan_options, scan_options
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.patterns import PATTERN_HELP
from jointdiff_jax.evaluation.study import Subject
from jointdiff_jax.io.output import targets
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.model import Prior

_LARGEST = 2**32 - 1


def add_study_options(parser: argparse.ArgumentParser, *, patterns: Sequence[str]) -> None:
    parser.add_argument(
        "scans", type=Path, nargs="+", metavar="SCANS", help="fully sampled raw files, or folders of them"
    )
    parser.add_argument(
        "--patterns",
        type=listed,
        default=tuple(patterns),
        metavar="A,B",
        help=f"{PATTERN_HELP} (default: {','.join(patterns)})",
    )
    parser.add_argument("--central", type=at_least(1), metavar="N", help="only N middle slices of each scan")
    parser.add_argument("--prior", type=Path, metavar="FILE", help="a trained prior (default: the bundled)")
    parser.add_argument("--steps", type=at_least(1), metavar="N", help="iterations (default: the method's)")
    parser.add_argument("--preset", metavar="NAME", help="settings of the method paper, from its Table 1")
    parser.add_argument(
        "--seed", type=at_least(0), default=0, metavar="S", help="of patterns and samplers (default: 0)"
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add_scan_options(parser)


def listed(text: str) -> tuple[str, ...]:
    """The distinct items of `a,b`."""
    items = tuple(dict.fromkeys(item.strip() for item in text.split(",") if item.strip()))
    if not items:
        raise argparse.ArgumentTypeError("give one or more items, separated by commas")
    return items


def at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.isdecimal() or not least <= int(text) <= _LARGEST:
            raise argparse.ArgumentTypeError(f"give a whole number from {least} to {_LARGEST}, not {text!r}")
        return int(text)

    return whole_number


def chosen_prior(args: argparse.Namespace) -> Prior | None:
    return None if args.prior is None else load_prior(str(args.prior))


def find_subjects(args: argparse.Namespace, *, contrast: str | None = None) -> list[Subject]:
    """Scans are named as `recon` names its results."""
    if args.calibration is not None:
        raise InputError("A fully sampled scan is judged by its own centre. Leave out --calibration.")
    helpers = targets.identities(filter(None, [args.prior]))
    names: dict[Path, str] = {}
    for source in args.scans:
        plan = targets.plan_folder(source, Path(), helpers) if source.is_dir() else {source: source}
        names |= {path: result.stem for path, result in plan.items()}
    name, count = collections.Counter(map(str.casefold, names.values())).most_common(1)[0]
    if count > 1:
        raise InputError(f"{count} scans are named {name}, so their scores would mix. Rename them.")
    return [
        Subject(name=name, path=path, reading=scan_options(args), central=args.central, contrast=contrast)
        for path, name in names.items()
    ]
