"""`jointdiff train`: train or fine-tune a prior, or a variational network."""

import argparse
import re
import sys
from pathlib import Path

import jax

from jointdiff_jax.errors import InputError
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.parallel import join_processes
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.provenance import Start
from jointdiff_jax.training.run.start import preview, train
from jointdiff_jax.training.tasks import TASKS

_SIGNAL_EXIT = 128  # plus the signal's number, as shells report it


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "images",
        type=Path,
        metavar="DATA",
        help="a folder of raw scans, or of fastMRI .h5, DICOM, NIfTI, PNG or NumPy images; subfolders too",
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="RUN", help="the run's folder; the same command resumes it"
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="a Python recipe, as in configs/")
    parser.add_argument("--steps", type=int, metavar="N", help="the step to stop at; may change on resuming")
    parser.add_argument(
        "--minutes", type=float, metavar="N", help="end the run, and the decay of its rate, by the clock"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="FIELD=VALUE",
        help="change a field of the recipe, as in optimizer.learning_rate=1e-4; may be repeated",
    )
    parser.add_argument(
        "--model",
        choices=list(TASKS),
        default="prior",
        help="fast: through the default sampler, on k-space or images; prior (the default): by score "
        "matching, on images; varnet: a variational network, on fully sampled k-space",
    )
    parser.add_argument("--init", metavar="PRIOR", help="fine-tune this prior or VarNet file, or 'bundled'")
    parser.add_argument(
        "--dry-run", action="store_true", help="print the recipe, the network's size and the data, and stop"
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    group = parser.add_argument_group("several processes (srun needs neither)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--process", type=_share, metavar="INDEX/COUNT", help="which one this is, as in 0/2")


def run(args: argparse.Namespace) -> int:
    if args.output is None and not args.dry_run:
        raise InputError("The run needs a folder. Add -o RUN.")
    if not args.dry_run:
        join_processes(coordinator=args.coordinator, share=args.process)
    folder = args.output and RunFolder(args.output)
    init = None if args.init is None else Start.named(args.init, TASKS[args.model], folder)
    resumed = Checkpoints.peek(folder.checkpoints).get("recipe") if folder else None
    # The clock replaces the recipe's steps, but not those that the user gives.
    overrides = [] if args.minutes is None else ["steps=0", f"minutes={args.minutes}"]
    overrides += args.set if args.steps is None else [*args.set, f"steps={args.steps}"]
    config = resolve_config(
        args.config, overrides=overrides, init=init and init.network, model=args.model, resumed=resumed
    )
    if args.dry_run:
        print(preview(args.images, config, model=args.model, quiet=args.quiet))
        return 0
    outcome = train(args.images, args.output, config, model=args.model, init=init, quiet=args.quiet)
    if outcome.signal is not None:
        print(
            f"jointdiff: stopped and saved at step {outcome.step}. The same command resumes.", file=sys.stderr
        )
        return _SIGNAL_EXIT + outcome.signal
    if not args.quiet and jax.process_index() == 0:
        print(f"wrote {outcome.prior} after {outcome.step} steps")
    return 0


def _share(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]+)/([0-9]+)", text)
    if match is None or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError(f"write INDEX/COUNT with the index from 0, as in 0/2, not {text!r}")
    return int(match[1]), int(match[2])
