"""The arguments that `evaluate` and `tune` share."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jointdiff_jax.cli.shared.scan_options import add_scan_options, scan_options
from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.patterns import PATTERN_HELP
from jointdiff_jax.evaluation.study import find_subjects
from jointdiff_jax.io.mask_file import load_mask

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
        help=f"{PATTERN_HELP}; or NAME=FILE for a mask of your own (default: {','.join(patterns)})",
    )
    parser.add_argument("--central", type=at_least(1), metavar="N", help="only N middle slices of each scan")
    parser.add_argument("--prior", type=Path, metavar="FILE", help="a trained prior (default: the bundled)")
    parser.add_argument("--steps", type=at_least(1), metavar="N", help="iterations (default: the method's)")
    parser.add_argument("--preset", metavar="NAME", help="settings of the method paper, from its Table 1")
    parser.add_argument("--faithful", action="store_true", help="the paper's procedure, for all but fast")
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


def chosen_data(args: argparse.Namespace, *, contrast: str | None = None) -> dict[str, Any]:
    """The fields of a `Study` that say what is measured."""
    if args.calibration is not None:
        raise InputError("A fully sampled scan is judged by its own centre. Leave out --calibration.")
    patterns = [request.partition("=")[::2] for request in args.patterns]
    files = {name: Path(file).expanduser() for name, file in patterns if file}
    helpers = [*files.values(), *filter(None, [args.prior])]
    return {
        "subjects": find_subjects(
            args.scans, helpers, reading=scan_options(args), central=args.central, contrast=contrast
        ),
        "patterns": [name for name, _ in patterns],
        "masks": {name: load_mask(path) for name, path in files.items()},
        "seed": args.seed,
    }
