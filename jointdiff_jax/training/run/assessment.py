"""At the end of a run, on the held-out subjects: is the result better, and how wide is its error bar?"""

import math
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from ml_collections import ConfigDict
from scipy.ndimage import binary_fill_holes
from scipy.optimize import brentq, minimize

from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.errors import DataFitWarning
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.physics.masks import is_fully_sampled
from jointdiff_jax.pipeline.driver import run_once
from jointdiff_jax.pipeline.finish.error_bar import pool
from jointdiff_jax.pipeline.prepare.survey import mask_of
from jointdiff_jax.prior.file import load_prior, save_prior
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.fast import SAMPLING_TEMPERATURE, FastSettings
from jointdiff_jax.samplers.method import Situation
from jointdiff_jax.training.run.progress import Metrics
from jointdiff_jax.training.run.provenance import Start
from jointdiff_jax.training.scans.examples import Example, Schedule, stages_for
from jointdiff_jax.training.scans.sources import Source
from jointdiff_jax.training.tasks.sampler import held_out_examples
from jointdiff_jax.training.tasks.task import Task
from jointdiff_jax.varnet.network import VarNet

COVERAGE = 0.9
_SAMPLES = 8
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


@tuned_jit
def _ingredients(prior: Prior, example: Example, schedule: Schedule) -> tuple[jax.Array, jax.Array]:
    """The mean image of several runs, and the two maps that the error bar's weights combine."""

    def one(number: jax.Array) -> tuple:
        return run_once(stages_for(prior, example._replace(seed=example.seed + number), schedule))[:2]

    solutions, samples = jax.lax.map(one, jnp.arange(_SAMPLES, dtype=jnp.uint32))
    pooled = [pool(solutions, samples, tuple(weights)) for weights in np.eye(2).tolist()]
    return pooled[0].image[0], jnp.stack([jnp.asarray(solution.error_bar)[0] for solution in pooled])


def fit_weights(cases: list[tuple[np.ndarray, np.ndarray]]) -> list[float]:
    """For each scan's ingredients (2, pixel) and errors (pixel,), those of a bar with `COVERAGE`."""

    def excesses(weights: np.ndarray) -> list[np.ndarray]:
        return [(errors - np.sqrt(weights**2 @ parts**2)) / errors.mean() for parts, errors in cases]

    def pinball(weights: np.ndarray) -> float:
        return sum(
            np.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean() for excess in excesses(weights)
        )

    def shortfall(weights: np.ndarray) -> float:
        return COVERAGE - float(np.mean([np.mean(excess <= 0) for excess in excesses(weights)]))

    # The pinball loss sets the proportions, and a last factor makes the mean over scans come out right.
    used = np.any([parts.any(1) for parts, _ in cases], 0)
    weights = used * np.abs(minimize(pinball, [2, 1], method="Nelder-Mead").x)
    if shortfall(weights * 1e3) > 0:
        return []
    return [float(f"{weight:.3g}") for weight in weights * brentq(lambda f: shortfall(f * weights), 0, 1e3)]


def calibrated(prior: Prior, examples: list[Example]) -> Prior:
    """With an error bar that is fitted inside the anatomy of fully sampled examples."""
    schedule = Schedule(
        np.array(FastSettings().resolved(prior, Situation()).steps, np.int32),
        np.array(SAMPLING_TEMPERATURE, np.float32),
    )
    cases = []
    for example in examples:
        image, parts = jax.device_get(_ingredients(prior, example, schedule))
        truth = np.linalg.norm(centred_ifft(np.asarray(example.kspace)), axis=0)
        inside = binary_fill_holes(truth > 0.15 * np.percentile(truth, 99))
        if np.isfinite(parts).all():
            cases.append((parts[:, inside].astype(float), np.abs(image - truth)[inside].astype(float)))
    weights = fit_weights(cases) if cases else []
    return prior.described(error_bar=weights) if weights else prior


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
        examples = held_out_examples(
            source, config.data.get("patterns", "").split(",")[0], config.report.scans
        )
        result = calibrated(
            result, [example for example in examples if is_fully_sampled(mask_of(np.asarray(example.kspace)))]
        )
        save_prior(result.described(card=result.card | {"held_out_psnr": psnrs}), path)
