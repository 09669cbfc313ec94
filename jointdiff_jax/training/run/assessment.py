"""At the end of a run, on the held-out subjects: is the result better, and how wide is its error bar?"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from jointdiff_jax.errors import DataFitWarning
from jointdiff_jax.prior.file import load_prior, save_prior
from jointdiff_jax.prior.model import Prior, critic_of
from jointdiff_jax.training.critic import calibrated, cases, trained
from jointdiff_jax.training.run.progress import Metrics
from jointdiff_jax.training.run.provenance import Start
from jointdiff_jax.training.scans.sources import Source
from jointdiff_jax.training.tasks.task import Task
from jointdiff_jax.varnet.network import VarNet

_PASSES, _RATE_PER_SCAN, _MANY = 8, 1e-6, 2000  # a few scans can only nudge the critic
_USUAL_PATTERNS = "cartesian4,gaussian4"
_LEAST_GAIN = 0.05  # dB


def patterns_of(config: ConfigDict) -> list[str]:
    return (config.data.get("patterns") or _USUAL_PATTERNS).split(",")


def _as_options(network: Prior | VarNet) -> dict[str, Any]:
    return {"prior": network} if isinstance(network, Prior) else {"method": "varnet", "weights": network}


def compare(source: Source, config: ConfigDict, *networks: Prior | VarNet) -> dict[str, list[float]]:
    """For each pattern, the mean PSNR with each network. Empty if no held-out scan is fully sampled."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataFitWarning)
        found = {
            pattern: [source.psnrs(pattern, config.report.scans, **_as_options(one)) for one in networks]
            for pattern in patterns_of(config)
        }
    return {pattern: np.mean(psnrs, 1).round(2).tolist() for pattern, psnrs in found.items() if psnrs[0]}


def announce(scores: dict[str, list[float]], measure: str, start: str, say: Callable[[str], None]) -> None:
    """`scores` are in dB, with `start` and then with the result."""
    say(f"{measure} on the held-out subjects, with {start} and with the result:")
    for name, (before, after) in scores.items():
        say(f"  {name}: {before:.2f} dB and {after:.2f} dB ({after - before:+.2f})")
    if behind := [name for name, (before, after) in scores.items() if not after - before >= _LEAST_GAIN]:
        warnings.warn(
            f"the result is no better than {start} for {', '.join(behind)}. Keep using that, or train for "
            "more steps or on more subjects. Fully sampled k-space with --model fast gains most.",
            stacklevel=1,
        )


def with_critic(prior: Prior, source: Source, scans: int) -> Prior:
    """The critic goes on from the one that the prior has, and is calibrated on the held-out subjects."""
    critic = critic_of(prior)
    if examples := list(cases(source, prior, range(scans))):
        critic = trained(
            critic, examples, _PASSES * len(examples), _RATE_PER_SCAN * min(len(examples), _MANY)
        )
    held_out = list(cases(source, prior, range(scans, scans + 1 + scans // 4), held_out=True))
    return dataclasses.replace(prior, critic=calibrated(critic, held_out))


def assess(
    task: Task, path: Path, init: Start | None, rows: Sequence[Metrics], say: Callable[[str], None]
) -> None:
    """Compare the run's result with what it began from, and write the findings into a prior's file."""
    source, config = task.source, task.config
    if not len(source.split.validation):
        warnings.warn(
            "no subject was held out, so nothing shows whether the result is better, and its error bar is "
            "not fitted. That needs two subjects, and data.validation_fraction above 0.",
            stacklevel=1,
        )
        return
    say("the result is saved, and is now being scored. That can take minutes; --set report.scans=0 skips it.")
    result, start = type(task).load(path), "the bundled prior" if init is None else "--init"
    if psnrs := compare(source, config, load_prior() if init is None else init.network, result):
        announce(psnrs, "PSNR", start, say)
    else:
        scores = [-10 * math.log10(row["validation_loss"] or math.inf) for row in (rows[0], rows[-1])]
        announce({"lines left out of the fit": scores}, "Accuracy", "the first weights", say)
    if isinstance(result, Prior) and psnrs:
        result = (
            with_critic(result, source, config.report.critic_scans) if config.report.critic_scans else result
        )
        save_prior(result.described(card=result.card | {"held_out_psnr": psnrs}), path)
