"""Train the critic of the bundled prior, which also serves every prior that has none.

    python -m scripts.train_critic IMAGES jointdiff_jax/prior/critic.npz [--scans 7000] [--steps 180000]

It also prints what sound scans reach of the signs in pipeline/verdict.py.
"""

import argparse
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jointdiff_jax import load_prior
from jointdiff_jax.pipeline.verdict import SIGNS
from jointdiff_jax.prior.critic import Critic, Evidence, critique, new_critic
from jointdiff_jax.training.critic import Case, calibrated, cases, trained
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.data.image_cache import ImageCache, build_cache
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.scans.sources import Images

_RECIPE = Path(__file__).parents[1] / "configs/bundled.py"
_SOUND, _WRONG = 0.72, 1.28  # the falseness of slices that are clearly so


@jax.jit
def _highest_odds(critic: Critic, evidence: Evidence) -> jax.Array:
    return critique(critic, jax.tree.map(jnp.float32, evidence)).odds.max()


def _simulated(cache: ImageCache, seeds: range, *, held_out: bool, flawed: float = 0.3) -> list[Case]:
    """Every fourth scan is large, since only there are the coils as smooth as real ones."""
    found, prior = list[Case](), load_prior()
    for first in range(4):
        data = resolve_config(_RECIPE, model="fast").data
        data.update(zoom=(1.0, 4.0), strip=data.strip * bool(first))
        source = Images(cache, data)
        source.pool = source.split.validation if held_out else source.pool
        found += cases(source, prior, seeds[first::4], flawed=flawed)
    return found


def report(critic: Critic, held_out: list[Case], flawless: list[Case]) -> None:
    falseness, odds = np.array([(c.falseness.max(), _highest_odds(critic, c.evidence)) for c in held_out]).T
    missed, marked = np.mean(odds[falseness > _WRONG] <= 0), np.mean(odds[falseness < _SOUND] > 0)
    print(f"{missed:.0%} of the wrong slices are missed, and {marked:.0%} of the sound ones are marked")
    sound = [case.statistics for case in flawless if case.falseness.max() < _SOUND]
    for name in dict.fromkeys(check.statistic for check in SIGNS):
        print(
            f"{name}: 1 in 100 sound slices reaches {np.quantile([found[name] for found in sound], 0.99):.3f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("images", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--scans", type=int, default=7000)
    parser.add_argument("--steps", type=int, default=180_000)
    args, data = parser.parse_args(), resolve_config(_RECIPE, model="fast").data
    with tempfile.TemporaryDirectory() as folder:
        build_cache(path := Path(folder, "images"), find_files(args.images), data, quiet=True)
        examples = _simulated(cache := ImageCache(path), range(args.scans), held_out=False)
        held_out = _simulated(cache, range(args.scans, args.scans + 1 + args.scans // 7), held_out=True)
        flawless = _simulated(cache, range(1 + args.scans // 10), held_out=False, flawed=0)
    critic = calibrated(trained(new_critic(0), examples, args.steps, 1e-3), held_out)
    np.savez(args.output, **critic)
    report(critic, held_out, flawless)


if __name__ == "__main__":
    main()
