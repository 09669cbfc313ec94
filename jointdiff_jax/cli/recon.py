"""`jointdiff recon`: reconstruct a scan, or a folder of scans."""

import argparse
import hashlib
import json
import sys
import warnings
from contextlib import ExitStack
from pathlib import Path

from jointdiff_jax.cli.failures import explain
from jointdiff_jax.cli.recon_messages import progress_bar, summary, warnings_about
from jointdiff_jax.cli.scan_options import add_scan_options, scan_options
from jointdiff_jax.errors import InputError
from jointdiff_jax.io.mask_file import load_mask, mask_for
from jointdiff_jax.io.opening import files_of, open_scan
from jointdiff_jax.io.output import targets
from jointdiff_jax.io.output.exports import HDF5_SUFFIXES, SUFFIXES, suffix_of
from jointdiff_jax.io.output.result import describe_result
from jointdiff_jax.io.settings_file import read_settings
from jointdiff_jax.io.trajectories import load_trajectory
from jointdiff_jax.launch import process_share
from jointdiff_jax.physics.masks import PATTERN_HELP, is_pattern
from jointdiff_jax.pipeline.methods import METHODS, resolve_settings
from jointdiff_jax.pipeline.streaming import Job, reconstruct_scan
from jointdiff_jax.prior.file import load_prior

DEFAULT_METHOD = "fast"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, metavar="INPUT", help="a raw file, or a folder of them")
    parser.add_argument(
        "-o", "--output", required=True, help=f"a file ({', '.join(SUFFIXES)}), or a folder for NAME.h5 files"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing results")
    parser.add_argument("--no-crop", action="store_true", help="keep oversampling that the header would crop")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")

    group = parser.add_argument_group("reconstruction")
    group.add_argument(
        "--method", choices=list(METHODS), help=f"default: {DEFAULT_METHOD}, or that of --config"
    )
    group.add_argument(
        "--prior", type=Path, metavar="FILE", help="a trained prior (default: the bundled one)"
    )
    group.add_argument("--steps", type=int, metavar="N", help="iterations (default: the method's own)")
    group.add_argument(
        "--seed", type=int, default=0, metavar="S", help="of the sampler and of --mask (default: 0)"
    )
    group.add_argument(
        "--samples",
        type=int,
        default=1,
        metavar="K",
        help="average K runs, and store their std and an error bar",
    )
    group.add_argument("--virtual-coils", type=int, metavar="N", help="compress to N coils while solving")
    group.add_argument("--preset", metavar="NAME", help="settings from Table 1 of the paper")
    group.add_argument("--config", type=Path, metavar="FILE", help="settings from `jointdiff tune`")
    group.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="one setting of the method; repeatable",
    )
    group.add_argument(
        "--mask", metavar="FILE|PATTERN", help=f"undersample first, by a file or by {PATTERN_HELP}"
    )
    group.add_argument(
        "--no-centring", dest="centre_echo", action="store_false", help="leave an off-centre echo where it is"
    )
    group.add_argument(
        "--no-delay-correction",
        dest="correct_delays",
        action="store_false",
        help="use a radial trajectory as it is given",
    )
    add_scan_options(parser)


def run(args: argparse.Namespace) -> int:
    job = _job(args)
    helpers = targets.identities(
        filter(
            None,
            (args.prior, args.config, args.trajectory, args.calibration, args.sequence, _mask_file(args)),
        )
    )
    if args.input.is_dir():
        return _run_folder(args, job, helpers)

    target = Path(args.output)
    into_folder = target.is_dir() or args.output.endswith("/")
    if into_folder:
        target /= f"{args.input.stem}.h5"
    targets.check_spares_inputs(target, helpers | targets.identities([args.input]))
    if not args.overwrite:
        targets.check_is_new(target)
    targets.check_writable(target.parent, create=into_folder)
    if args.samples > 1 and suffix_of(target) not in HDF5_SUFFIXES:
        warnings.warn(
            "only an .h5 result stores std and error_bar; this one has std in the picture alone.",
            stacklevel=1,
        )
    _run_file(args.input, target, args, job)
    return 0


def _run_file(source: Path, target: Path, args: argparse.Namespace, job: Job) -> None:
    with ExitStack() as stack:
        with warnings_about(source):
            scan = stack.enter_context(open_scan(source, **scan_options(args)))
            mask = None if args.mask is None else mask_for(scan, args.mask, seed=args.seed)
        _say(args, summary(source, scan, mask))
        with (
            warnings_about(source),
            progress_bar(source.name, len(scan.slice_numbers), quiet=args.quiet) as bar,
        ):
            corrections = reconstruct_scan(scan, target, job, mask=mask, progress=bar)
    for correction in corrections:
        _say(args, correction)
    preview = targets.preview_of(target)
    _say(args, f"wrote {target}" + (f" and {preview.name}" if preview else ""))


def _say(args: argparse.Namespace, line: str) -> None:
    if not args.quiet:
        print(line)


def _job(args: argparse.Namespace) -> Job:
    """Everything that can be checked without a scan is checked here."""
    method, settings = read_settings(args.config) if args.config else (args.method or DEFAULT_METHOD, {})
    if args.method not in (None, method):
        raise InputError(
            f"{args.config} is for --method {method}, not {args.method}. Leave out one of the two."
        )
    settings |= dict(map(_setting, args.set))
    if args.steps is not None:
        settings.pop("steps", None)
    for name, least in (("seed", 0), ("samples", 1), ("virtual_coils", 1)):
        if (value := getattr(args, name)) is not None and value < least:
            raise InputError(f"--{name.replace('_', '-')} must be at least {least}, not {value}.")
    resolve_settings(method, steps=args.steps, preset=args.preset, settings=settings)

    solving = {name: getattr(args, name) for name in ("steps", "seed", "samples", "virtual_coils", "preset")}
    solving |= {"method": method, "settings": settings}
    solving |= {name: False for name in ("centre_echo", "correct_delays") if not getattr(args, name)}
    prior = None if args.prior is None else load_prior(str(args.prior))
    mask = _mask_file(args) or args.mask
    if isinstance(mask, Path):  # read once now, so that a bad one does not fail every file of a folder
        load_mask(mask)
    if args.trajectory is not None:
        load_trajectory(args.trajectory)
    request = {**scan_options(args), **solving, "prior": args.prior, "mask": mask, "no_crop": args.no_crop}
    request = json.loads(json.dumps(request, default=_fingerprint))
    solving["prior"] = prior
    return Job(solving=solving, request=request, crop=not args.no_crop)


def _mask_file(args: argparse.Namespace) -> Path | None:
    return Path(args.mask) if args.mask is not None and not is_pattern(args.mask) else None


def _fingerprint(path: Path) -> str:
    """A file's name can hold a patient's, so results record a digest of its content instead."""
    if path == Path("bundled"):
        return "bundled"
    with files_of(path)[-1].open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()[:16]}"


def _setting(text: str) -> tuple[str, float | str | None]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (name and equals and value):
        raise InputError(f"--set takes NAME=VALUE, not {text!r}.")
    for parse in (int, float):
        try:
            return name, parse(value)
        except ValueError:
            continue
    return name, {"true": True, "false": False, "none": None, "null": None}.get(value.lower(), value)


def _run_folder(args: argparse.Namespace, job: Job, helpers: set[targets.FileIdentity]) -> int:
    source, output = args.input, Path(args.output)
    if output.exists() and output.samefile(source):
        raise InputError(
            f"{output} holds the inputs, which are never replaced. Choose another folder for -o."
        )
    plan = targets.plan_folder(source, output, helpers)
    inputs = helpers | targets.identities(plan)
    targets.check_writable(output, create=True)
    index, count = process_share()
    share = list(plan.items())[index::count]
    failed, kept = [], 0
    for scan, target in share:
        try:
            targets.check_spares_inputs(target, inputs)
            if target.exists() and not args.overwrite:
                _check_can_be_kept(target, job)
                kept += 1
            else:
                _run_file(scan, target, args, job)
        except Exception as error:  # even a bug that one file triggers must not cost the others
            message = explain(error) or f"unexpected {error!r}. Run this file alone for a traceback."
            print(
                f"jointdiff: error: {message if str(scan) in message else f'{scan}: {message}'}",
                file=sys.stderr,
            )
            failed.append(scan.name)
    _say(args, f"{len(share) - len(failed) - kept} reconstructed, {kept} already done, {len(failed)} failed")
    if failed:
        print(f"jointdiff: failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


def _check_can_be_kept(target: Path, job: Job) -> None:
    existing = describe_result(target)
    if existing is None:
        raise InputError(f"{target} exists and is not a result. Move it, or pass --overwrite to replace it.")
    if existing["request"] != job.request:
        warnings.warn(
            f"{target} was made with other options and is kept. --overwrite redoes it.", stacklevel=1
        )
