"""Does `train --model varnet` learn? Train a small one on simulated scans, and evaluate it on unseen ones.

    python scripts/varnet/train_small.py TRAINING_IMAGES TEST_IMAGES -o FOLDER

Both are folders of magnitude images, as `jointdiff train` reads them. The same command resumes.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from jointdiff_jax.cli.main import main as jointdiff
from jointdiff_jax.compilation import compile_without_unrolling
from jointdiff_jax.evaluation.simulation import simulate_scan
from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.catalogue import decode, find_files

SIDE, COILS, PATTERN = 64, 4, "cartesian4"
RECIPE = {
    "network.cascades": 4,
    "network.width": 8,
    "network.levels": 2,
    "network.coil_width": 4,
    "network.coil_levels": 2,
    "optimizer.learning_rate": 2e-3,
    "data.patterns": PATTERN,
}


def write_scans(source: Path, folder: Path, count: int) -> None:
    """The central squares of some of the images, with a phase ramp, under a ring of coils."""
    pixels, rng = list[bytes](), np.random.default_rng(count)
    shapes = decode(find_files(source), default_config().data, write=pixels.append, quiet=True).shapes
    folder.mkdir(parents=True, exist_ok=True)
    places = np.linspace(-1, 1, SIDE)
    for number, index in enumerate(rng.permutation(len(shapes))[:count]):
        image, side = np.frombuffer(pixels[index], np.float16).reshape(shapes[index]), min(shapes[index])
        square = image[*(slice((n - side) // 2, (n + side) // 2) for n in image.shape)].astype(np.float32)
        small = np.asarray(Image.fromarray(square).resize((SIDE, SIDE), Image.Resampling.LANCZOS))
        offset, down, across = rng.normal(size=3)
        phase = np.exp(1j * (offset + down * places[:, None] + across * places))
        kspace = simulate_scan(small * phase, coils=COILS, distance=rng.uniform(1.5, 2.2), seed=number)
        np.save(folder / f"{number:04}.npy", kspace)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("training", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--steps", default="2000")
    args = parser.parse_args()
    compile_without_unrolling()  # the command would do so too late, since simulating starts JAX
    seen, unseen, run, results = (args.output / name for name in ("seen", "unseen", "run", "results"))
    write_scans(args.training, seen, 400)
    write_scans(args.test, unseen, 30)
    recipe = [f"--set={name}={value}" for name, value in RECIPE.items()]
    train = ["train", seen, "-o", run, "--model=varnet", "--steps", args.steps, *recipe]
    evaluate = ["evaluate", unseen, "-o", results, "--methods=zero-filled,varnet", "--patterns", PATTERN]
    evaluate += ["--weights", run / "varnet.safetensors"]
    return jointdiff(list(map(str, train))) or jointdiff(list(map(str, evaluate)))


if __name__ == "__main__":
    sys.exit(main())
