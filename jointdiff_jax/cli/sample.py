"""`jointdiff sample`: draw images from a prior with no data, to see what it has learnt."""

import argparse
import math
from pathlib import Path

import jax
import numpy as np
from PIL import Image
from tqdm import tqdm

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.errors import InputError
from jointdiff_jax.io.output.targets import check_writable
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.unconditional import (
    UnconditionalSettings,
    unconditional_start,
    unconditional_steps,
)

_DEFAULT_SIZE = 128
_STEPS_PER_UPDATE = 5
_LIMITS = {"count": (1, 10_000), "size": (8, 4096), "steps": (2, 1_000_000), "seed": (0, 2**31 - 1)}
_advance = tuned_jit(unconditional_steps)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="a .png of all images, or an .npy (image, row, column)",
    )
    parser.add_argument("--prior", metavar="FILE", help="a trained prior (default: the bundled one)")
    parser.add_argument("--count", type=int, default=4, metavar="N", help="images (default: %(default)s)")
    parser.add_argument(
        "--size", type=int, metavar="N", help=f"their side (default: the prior's window, or {_DEFAULT_SIZE})"
    )
    parser.add_argument(
        "--steps",
        type=int,
        default=UnconditionalSettings().steps,
        metavar="N",
        help="noise levels (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: %(default)s")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")


def run(args: argparse.Namespace) -> int:
    _check(args)
    prior = load_prior(args.prior)
    settings = UnconditionalSettings(steps=args.steps)
    if trained_on := prior.card.get("recipe", {}).get("noise", {}).get("sigma"):
        settings = settings._replace(sigma_end=trained_on[0], sigma_start=trained_on[1])
    size = args.size or prior.window or _DEFAULT_SIZE
    with tqdm(total=args.count * args.steps, unit="step", disable=args.quiet) as bar:
        keys = (jax.random.fold_in(jax.random.key(args.seed), number) for number in range(args.count))
        images = np.stack([_draw(key, prior, size, settings, bar) for key in keys])
    with atomic_path(args.output) as temporary, temporary.open("wb") as file:
        if args.output.suffix.lower() == ".npy":
            np.save(file, images)
        else:
            _tiled(images).save(file, "PNG")
    if not args.quiet:
        print(f"wrote {args.output}")
    return 0


def _check(args: argparse.Namespace) -> None:
    for name, (least, most) in _LIMITS.items():
        if (value := getattr(args, name)) is not None and not least <= value <= most:
            raise InputError(f"--{name} is {value}. Choose a number from {least} to {most}.")
    if args.output.suffix.lower() not in (".png", ".npy") or args.output.is_dir():
        raise InputError(f"Samples cannot be written to {args.output}. Name a .png or .npy file.")
    if args.output.exists() and not args.overwrite:
        raise InputError(f"{args.output} exists. Pass --overwrite to replace it, or choose another -o.")
    check_writable(args.output.parent)


def _draw(key: jax.Array, prior: Prior, size: int, settings: UnconditionalSettings, bar: tqdm) -> np.ndarray:
    start_key, step_key = jax.random.split(key)
    image = unconditional_start(start_key, (size, size), settings)
    for first in range(0, settings.steps, _STEPS_PER_UPDATE):
        stop = min(first + _STEPS_PER_UPDATE, settings.steps)
        image = _advance(step_key, image, first, stop, prior, settings).block_until_ready()
        bar.update(stop - first)
    return np.asarray(image)


def _tiled(images: np.ndarray) -> Image.Image:
    """Images (image, row, column) side by side, black at 0 and each white at its own peak."""
    count, size, _ = images.shape
    across = math.ceil(math.sqrt(count))
    picture = Image.new("L", (across * size, math.ceil(count / across) * size))
    for number, image in enumerate(images):
        grey = np.uint8(255 * np.clip(image / max(image.max(), 1e-6), 0, 1))
        picture.paste(Image.fromarray(grey), (number % across * size, number // across * size))
    return picture
