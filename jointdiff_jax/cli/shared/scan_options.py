"""The flags that say how to read a raw file."""

import argparse
import re
from fractions import Fraction
from pathlib import Path
from typing import Any

from jointdiff_jax.io.arrays.axes import NAMES
from jointdiff_jax.io.arrays.domain import DOMAINS, SHIFTS
from jointdiff_jax.io.opening import READING_OPTIONS
from jointdiff_jax.io.shots.trajectories import UNITS


def add_scan_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the input")
    group.add_argument(
        "--slices", metavar="LIST", help="slices from 0, as in 3 or 0,4:8 (the end is left out)"
    )
    group.add_argument("--key", metavar="NAME", help="the variable, dataset or ISMRMRD group to read")
    group.add_argument("--axes", metavar="NAMES", help=f"the array's axes in order, from {', '.join(NAMES)}")
    group.add_argument(
        "--domain",
        choices=DOMAINS,
        help="centred k-space, uncentred k-space or coil images (default: recognised)",
    )
    group.add_argument("--shift", choices=SHIFTS, help="undo a shift of the image by half the field of view")
    group.add_argument("--trajectory", type=Path, metavar="FILE", help="the trajectory of non-Cartesian data")
    group.add_argument("--trajectory-units", choices=UNITS, help="its unit (default: the format's own)")
    group.add_argument(
        "--matrix", type=_matrix, metavar="N[xM]", help="the image size for non-Cartesian data"
    )
    group.add_argument(
        "--shots-per-frame", type=int, metavar="N", help="cut golden-angle spokes or spirals into time frames"
    )
    group.add_argument(
        "--multiband", type=_multiband, metavar="N,SHIFT", help="bands that were excited at once, as in 2,1/2"
    )
    group.add_argument(
        "--calibration", type=Path, metavar="FILE", help="a separate reference scan of the coils"
    )
    group.add_argument(
        "--noise", type=Path, metavar="FILE", help="a noise scan or its covariance, to whiten the coils"
    )
    group.add_argument(
        "--sequence", type=Path, metavar="FILE", help="the Pulseq .seq of a .dat (default: the one beside it)"
    )


def scan_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of `open_scan` that were given."""
    return {name: value for name in READING_OPTIONS if (value := getattr(args, name)) is not None}


def _matrix(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([0-9]+)\s*(?:[xX,]\s*([0-9]+)\s*)?", text)
    if match is None:
        raise argparse.ArgumentTypeError(f"write a size such as 256 or 256x192, not {text!r}")
    return int(match[1]), int(match[2] or match[1])


def _multiband(text: str) -> tuple[int, float]:
    try:
        factor, shift = text.split(",")
        return int(factor), float(Fraction(shift))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(
            f"write the bands and their shift, as in 3,1/3, not {text!r}"
        ) from None
