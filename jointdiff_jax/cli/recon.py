"""`jointdiff recon`: reconstruct a scan, or a folder of scans."""

import argparse
import dataclasses
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from jointdiff_jax.cli.shared.failures import explain
from jointdiff_jax.cli.shared.recon_messages import corrections, progress_bar, repairs, summary
from jointdiff_jax.cli.shared.scan_options import add_scan_options
from jointdiff_jax.errors import InputError, warnings_about
from jointdiff_jax.io.opening import open_scan
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.output import targets
from jointdiff_jax.io.output.targets import ARRAY_SUFFIXES, DICOM, SUFFIXES, Target
from jointdiff_jax.io.output.writing import Finished, Written, write_result
from jointdiff_jax.launch import process_share
from jointdiff_jax.pipeline.job import FILE_OPTIONS, Job
from jointdiff_jax.pipeline.options import LEAST, METHODS, Options
from jointdiff_jax.sampling.patterns import PATTERN_HELP

STREAM = "-"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input", type=Path, metavar="INPUT", help="a raw file, a folder of them, or - for an ISMRMRD stream"
    )
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        help=f"a file ({', '.join(SUFFIXES)}), a folder for NAME.h5 files, or - for a stream",
    )
    parser.add_argument("--format", choices=[DICOM], help="write a series of .dcm files into the folder -o")
    parser.add_argument(
        "--complex", action="store_true", help="with the phase: complex images, or a second DICOM series"
    )
    parser.add_argument(
        "--keep-patient", action="store_true", help="copy patient and study identifiers into the DICOM"
    )
    parser.add_argument(
        "--input-layout", action="store_true", help="put a .cfl result on the axes of its .cfl input"
    )
    parser.add_argument(
        "--save-sensitivities",
        type=Path,
        metavar="FILE",
        help=f"also write the coil maps ({', '.join(ARRAY_SUFFIXES)})",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing results")
    parser.add_argument("--no-crop", action="store_true", help="keep oversampling that the header would crop")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")

    group = parser.add_argument_group("reconstruction")
    group.add_argument(
        "--method", choices=list(METHODS), help=f"default: {Options.method}, or that of --config"
    )
    group.add_argument(
        "--prior", type=Path, metavar="FILE", help="a trained prior (default: the bundled one)"
    )
    group.add_argument("--weights", type=Path, metavar="FILE", help="for --method varnet, as safetensors")
    group.add_argument(
        "--sensitivities", type=Path, metavar="FILE", help="your own coil maps, which are held fixed"
    )
    group.add_argument("--field-map", type=Path, metavar="FILE", help="the off-resonance in hertz")
    group.add_argument(
        "--sample-times",
        type=Path,
        metavar="FILE",
        help="for --field-map, in seconds (default: the file's own)",
    )
    group.add_argument("--basis", type=Path, metavar="FILE", help="the frames are this times a few images")
    group.add_argument(
        "--series",
        action="store_true",
        help="couple the images of echoes or time frames; an array's leading axis",
    )
    group.add_argument(
        "--no-shared-coils", dest="share_coils", action="store_false", help="give each frame coils of its own"
    )
    group.add_argument(
        "--denoise", action="store_true", help="give the prior's own estimate, without the scan's noise"
    )
    group.add_argument(
        "--no-mending", dest="mend", action="store_false", help="leave spikes, motion and ghosts as they are"
    )
    group.add_argument("--faithful", action="store_true", help="the paper's procedure, without our additions")
    group.add_argument("--steps", type=int, metavar="N", help="iterations (default: the method's own)")
    group.add_argument(
        "--seed", type=int, metavar="S", help=f"of the sampler and of --mask (default: {Options.seed})"
    )
    group.add_argument(
        "--samples", type=int, metavar="K", help="average K stochastic runs, and store their std"
    )
    group.add_argument(
        "--replicas", type=int, metavar="N", help="N more runs with noise added, for noise_std and g_factor"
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
    if (args.save_sensitivities or args.input_layout) and (args.input.is_dir() or args.output == STREAM):
        raise InputError("--save-sensitivities and --input-layout are for one scan. Give a file as INPUT.")
    if STREAM in (str(args.input), args.output):
        if str(args.input) != args.output or args.format or args.keep_patient:
            raise InputError(
                "A stream gives a stream of ISMRMRD images. Use `recon - -o -`, or files for both."
            )
        from jointdiff_jax.cli.stream import run_stream

        return run_stream(job, is_complex=args.complex)
    if args.input.is_dir():
        return _run_folder(args, job)
    index, count = process_share()
    if count > 1:
        warnings.warn(
            f"this is process {index} of {count}, and each reconstructs all of {args.input}. "
            "Only the files of a folder are divided among them.",
            stacklevel=1,
        )
    path = Path(args.output)
    into_folder = args.format is None and (path.is_dir() or args.output.endswith("/"))
    target = _target(args, path / f"{args.input.stem}.h5" if into_folder else path)
    target.check(job.inputs | targets.identities([args.input]), create_folder=into_folder)
    _run_file(args.input, target, args, job)
    return 0


def _target(args: argparse.Namespace, path: Path) -> Target:
    flags = {name: getattr(args, name) for name in ("format", "complex", "keep_patient", "input_layout")}
    return Target(path, overwrite=args.overwrite, sensitivities=args.save_sensitivities, **flags)


def _run_file(source: Path, target: Target, args: argparse.Namespace, job: Job) -> None:
    if job.options.runs > 1 and not target.is_hdf5:
        warnings.warn("only an .h5 result stores the spread of several runs.", stacklevel=1)
    offsets: list[np.ndarray] = []
    delays: list[np.ndarray] = []
    mended: list[np.ndarray] = []
    with ExitStack() as stack:
        stack.enter_context(warnings_about(source))
        scan = stack.enter_context(open_scan(source, **job.reading))
        origin = job.origin(scan, source)
        _say(args, summary(source, scan, origin, job.masks(scan)))
        bar = stack.enter_context(progress_bar(source.name, quiet=args.quiet))

        def written(finished: Finished) -> Iterator[Written]:
            if finished:
                _say(args, f"going on after {len(finished)} of {len(origin.slice_numbers)} slices")
            for places, part in stack.enter_context(closing(job.parts(scan, origin, bar, finished))):
                offsets.extend(part.echo_offset)
                delays.extend(part.gradient_delays)
                mended.extend([] if part.mended is None else part.mended.tolist())
                yield places, part.datasets(), part.settings

        write_result(target, origin, written)
    for correction in corrections(offsets, delays) + repairs(mended):
        _say(args, correction)
    _say(args, f"wrote {target.path}" + (f" and {target.preview.name}" if target.preview else ""))
    if target.sensitivities:
        _say(args, f"wrote the coil maps to {target.sensitivities}")


def _say(args: argparse.Namespace, line: str) -> None:
    if not args.quiet:
        print(line)


def _job(args: argparse.Namespace) -> Job:
    for name, least in LEAST.items():
        if (value := getattr(args, name)) is not None and value < least:
            raise InputError(f"--{name.replace('_', '-')} must be at least {least}, not {value}.")
    if args.series and not args.share_coils:
        raise InputError("The frames of a series share their coils. Leave out --series or --no-shared-coils.")

    asked: dict[str, Any] = {name: getattr(args, name, None) for name in FILE_OPTIONS}
    return Job.of(asked | {"settings": dict(map(_setting, args.set)), "crop": not args.no_crop})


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


def _run_folder(args: argparse.Namespace, job: Job) -> int:
    source, output = args.input, Path(args.output)
    if output.exists() and output.samefile(source):
        raise InputError(
            f"{output} holds the inputs, which are never replaced. Choose another folder for -o."
        )
    plan = targets.plan_folder(source, output, job.inputs)
    inputs = job.inputs | targets.identities(plan)
    targets.check_writable(output, create=True)
    index, count = process_share()
    share = list(plan.items())[index::count]
    if count > 1:
        print(
            f"jointdiff: process {index} of {count} takes {len(share)} of the {len(plan)} files",
            file=sys.stderr,
        )
    failed, kept = [], 0
    for scan, path in share:
        target = _target(args, path.with_suffix("") if args.format else path)
        try:
            is_there = bool(target.existing()) and not args.overwrite
            dataclasses.replace(target, overwrite=is_there or args.overwrite).check(inputs)
            if is_there:
                with warnings_about(scan), open_scan(scan, **job.reading) as opened:
                    _check_can_be_kept(target, job.origin(opened))
                kept += 1
            else:
                _run_file(scan, target, args, job)
        except Exception as error:  # even a bug that one file triggers must not cost the others
            message = explain(error) or f"unexpected {error!r}. Run this file alone for a traceback."
            message = message if str(scan) in message else f"{scan}: {message}"
            print(f"jointdiff: error: {message}", *getattr(error, "__notes__", []), file=sys.stderr)
            failed.append(scan.name)
    _say(args, f"{len(share) - len(failed) - kept} reconstructed, {kept} already done, {len(failed)} failed")
    if failed:
        print(f"jointdiff: failed: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


def _check_can_be_kept(target: Target, origin: Origin) -> None:
    path, stored, wanted = target.path, target.stored_identity(), target.identity_for(origin)
    if stored is None:
        raise InputError(f"{path} exists and is no whole result. Move it, or pass --overwrite to replace it.")
    if stored and stored["scan"] != wanted["scan"]:
        raise InputError(
            f"{path} is the result of another scan, or of other slices or axes of this one. "
            "Choose another -o, or pass --overwrite to replace it."
        )
    if stored != wanted:
        doubt = "was made with other options" if stored else "does not record which scan it is of"
        warnings.warn(f"{path} {doubt}, and is kept. --overwrite redoes it.", stacklevel=1)
