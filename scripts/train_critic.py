"""Train the critic of the bundled prior, which also serves every prior that has none.

python -m scripts.train_critic IMAGES jointdiff_jax/prior/critic.npz [--scans 5000] [--steps 140000]
"""

import argparse
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax import load_prior
from jointdiff_jax.prior.critic import Critic, critique, new_critic
from jointdiff_jax.training.critic import Case, calibrated, cases, trained
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.data.image_cache import ImageCache, build_cache
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.scans.sources import Images


@jax.jit
def _worst(critic: Critic, case: Case) -> jax.Array:
    case = jax.tree.map(jnp.float32, case)
    return jnp.stack([case.falseness.max(), critique(critic, case.evidence).odds.max()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("images", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--scans", type=int, default=5000)
    parser.add_argument("--steps", type=int, default=140_000)
    args, prior = parser.parse_args(), load_prior()
    data = resolve_config(Path(__file__).parents[1] / "configs/bundled.py", model="fast").data
    with tempfile.TemporaryDirectory() as folder:
        build_cache(cache := Path(folder, "images"), find_files(args.images), data, quiet=True)
        source = Images(ImageCache(cache), data)
        critic = trained(new_critic(0), list(cases(source, prior, range(args.scans))), args.steps, 1e-3)
        seeds = range(args.scans, args.scans + 1 + args.scans // 6)
        held_out = list(cases(source, prior, seeds, held_out=True))
    np.savez(args.output, **calibrated(critic, held_out))
    falseness, odds = np.array([_worst(critic, case) for case in held_out]).T
    missed, marked = np.mean(odds[falseness > 1.28] <= 0), np.mean(odds[falseness < 0.72] > 0)
    print(f"{missed:.0%} of the wrong slices are missed, and {marked:.0%} of the sound ones are marked")


if __name__ == "__main__":
    main()
