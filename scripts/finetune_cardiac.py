"""Does fine-tuning help? Adapt a prior that knows only heads to hearts, and test it on unseen subjects.

python scripts/finetune_cardiac.py CARDIAC -o FOLDER --heads FILE... [--head-steps N] [--steps N]
python scripts/finetune_cardiac.py CARDIAC -o FOLDER --prior HEADS_ONLY.npz [--steps N]

CARDIAC holds the Sunnybrook PNG slices. Every stage is a `jointdiff train` command, which resumes.
"""

import argparse
import shlex
import sys
from pathlib import Path

import numpy as np

from jointdiff_jax.cli.main import main as jointdiff
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.data.split import split_by_subject
from jointdiff_jax.training.overrides import resolve_config

SIGMAS = (0.01, 0.03, 0.1, 0.3, 1.0)
CARDIAC_SPLIT = [r"data.subject_pattern=SC-[A-Z-]+-\d+", "data.validation_fraction=0.2"]
denoise = tuned_jit(lambda prior, image, sigma: prior(image, sigma))


def train(images: Path, run: Path, steps: int, overrides: list[str], init: Path | None = None) -> Path:
    words = ["train", str(images), "-o", str(run), "--steps", str(steps)]
    words += ["--init", str(init)] if init else []
    words += [word for override in overrides for word in ("--set", override)]
    print("$ jointdiff", shlex.join(words), flush=True)
    if status := jointdiff(words):
        sys.exit(status)
    return run / "prior.npz"


def linked(files: list[Path], folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        if not (folder / file.name).is_symlink():
            (folder / file.name).symlink_to(file.resolve())
    return folder


def psnr(prior_file: Path, images: list[np.ndarray]) -> np.ndarray:
    """(image, sigma) in dB for whole images with a peak of 1. Every prior meets the same noise."""
    prior, rng = load_prior(prior_file), np.random.default_rng(0)

    def error(image: np.ndarray, sigma: float) -> float:
        noisy = image + sigma * rng.standard_normal(image.shape, np.float32)
        return np.mean((np.asarray(denoise(prior, noisy, sigma)) - image) ** 2)

    return -10 * np.log10([[error(image, sigma) for sigma in SIGMAS] for image in images])


def compare(priors: dict[str, Path], run: Path) -> None:
    cache = ImageCache(run / "images")
    split = split_by_subject(
        cache.catalogue.subjects, cache.catalogue.likenesses, resolve_config(overrides=CARDIAC_SPLIT).data
    )
    images = [cache[number].astype(np.float32) for number in split.validation]
    scores = {name: psnr(file, images) for name, file in priors.items()}
    subjects = np.array(cache.catalogue.subjects)[split.validation]
    gain = scores["fine-tuned"] - scores["heads only"]
    by_subject = np.array([gain[subjects == name].mean(axis=0) for name in split.validation_subjects])

    print(f"\nDenoising PSNR in dB on {len(images)} images of {len(by_subject)} held-out subjects")
    rows = {"sigma": [f"{sigma:g}" for sigma in SIGMAS]}
    rows |= {name: [f"{value:.2f}" for value in score.mean(axis=0)] for name, score in scores.items()}
    rows["gain"] = [f"{value:+.2f}" for value in gain.mean(axis=0)]
    rows["subjects that gain"] = [str(count) for count in (by_subject > 0).sum(axis=0)]
    for name, cells in rows.items():
        print(f"{name:20}", *(f"{cell:>7}" for cell in cells))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cardiac", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, help="a folder for the runs")
    parser.add_argument("--prior", type=Path, help="a prior that has seen no hearts")
    parser.add_argument("--heads", type=Path, nargs="+", help="head volumes to train one on")
    parser.add_argument("--head-steps", type=int, default=3000)
    parser.add_argument("--steps", type=int, default=3000, help="of fine-tuning")
    parser.add_argument("--control", action="store_true", help="also spend those steps on more heads")
    parser.add_argument("--set", action="append", default=[], metavar="FIELD=VALUE", help="for every stage")
    args = parser.parse_args()
    if not args.heads and (args.control or not args.prior):
        parser.error("--heads is needed without --prior, and with --control")

    heads = linked(args.heads, args.output / "head-images") if args.heads else None
    before = args.prior or train(heads, args.output / "heads", args.head_steps, args.set)
    priors = {"heads only": before}
    if args.control:
        priors["more heads"] = train(heads, args.output / "control", args.steps, args.set, before)
    run = args.output / "cardiac"
    priors["fine-tuned"] = train(args.cardiac, run, args.steps, [*args.set, *CARDIAC_SPLIT], before)
    compare(priors, run)


if __name__ == "__main__":
    main()
