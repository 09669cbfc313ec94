"""Learn the steps of the method fast through runs on scans simulated from a training run's images.

    python scripts/prior/learn_steps.py RUN -o FOLDER           # prior.npz: RUN's, refined, with a guide
    python scripts/prior/learn_steps.py RUN -o FOLDER --frozen  # plain_steps.npz, for priors without one

RUN is a folder that `jointdiff train` wrote. The same command resumes.
"""

import argparse
import dataclasses
import json
from contextlib import closing
from pathlib import Path

import jax
import numpy as np
from ml_collections import ConfigDict
from threadpoolctl import threadpool_limits

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.prior.file import load_prior, save_prior
from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.data.split import balanced, split_by_subject
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.steps.learning import Recipe, learn

GUIDED = Recipe(updates=7000, frozen=False, step_counts=(*[8] * 20, 3, 4, 5, 6, 10, 12, 16, 16, 24))
FROZEN = Recipe(updates=300, frozen=True, step_counts=(16, 16, 16, 8, 8, 4, 24), step_rate=1.2e-2, ema=0.97)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True)
    parser.add_argument(
        "--frozen", action="store_true", help="leave the network as it is, and give it no guide"
    )
    parser.add_argument("--prior", help="start from this prior in place of RUN's")
    parser.add_argument("--updates", type=int, metavar="N")
    args = parser.parse_args()
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # or the threads' programs would queue
    run, recipe = RunFolder(args.run), FROZEN if args.frozen else GUIDED
    recipe = recipe._replace(updates=args.updates or recipe.updates)
    config, cache = ConfigDict(json.loads(run.recipe.read_text())), ImageCache(run.images)
    prior, subjects = load_prior(args.prior or run.result), cache.catalogue.subjects
    pool = balanced(split_by_subject(subjects, config.data).training, subjects, config.data.subject_balance)

    def report(done: int, psnr: float, learnt: object) -> None:
        if args.frozen:
            with atomic_path(args.output / "plain_steps.npz") as path:
                np.savez(path, **learnt)
        else:
            description = json.loads(prior.description)
            description["card"]["guide"] = {"updates_done": done, **recipe._asdict()}
            save_prior(
                dataclasses.replace(learnt, description=json.dumps(description)), args.output / "prior.npz"
            )
        print(f"{done} of {recipe.updates} updates; {psnr:.2f} dB on the latest scans", flush=True)

    with closing(Checkpoints(args.output / "checkpoints")) as checkpoints, threadpool_limits(1, "blas"):
        learn(prior, cache, pool, config, recipe, checkpoints=checkpoints, report=report)


if __name__ == "__main__":
    main()
