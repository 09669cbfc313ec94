"""Refuse a recipe that cannot work, before any data are read."""

import math
import re
from collections.abc import Callable
from typing import Any

from ml_collections import ConfigDict

from jointdiff_jax.errors import InputError
from jointdiff_jax.prior.model import Network
from jointdiff_jax.sampling.patterns import PATTERN_HELP, is_pattern
from jointdiff_jax.training.config import flatten


def _is_range(pair: tuple[float, ...]) -> bool:
    return len(pair) == 2 and 0 < pair[0] <= pair[1] < math.inf


def _is_pattern(text: str) -> bool:
    try:
        re.compile(text)
    except re.error:
        return False
    return True


# What is asked, its test, and the fields that it is asked of.
_RULES: list[tuple[str, Callable[[Any], bool], str]] = [
    (
        "at least 1",
        lambda value: 1 <= value < 2**31,
        "batch_size network.blocks network.cascades network.width network.levels network.coil_width "
        "network.coil_levels data.slices_per_axis data.patch compute.accumulation "
        "compute.data_threads sampler.patches sampler.scans_per_vote report.every_steps "
        "report.validation_examples",
    ),
    (
        "0 or more",
        lambda value: 0 <= value < 2**31,
        "seed steps minutes window data.central_slices compute.data_processes optimizer.warmup_steps "
        "optimizer.weight_decay report.checkpoint_seconds report.scans last_stage sampler.denoising_weight",
    ),
    ("above 0", lambda value: value > 0, "optimizer.learning_rate optimizer.clip_norm"),
    (
        "from 0 to 1",
        lambda value: 0 <= value <= 1,
        "data.complex_fraction data.gradient_echo_fraction data.subject_balance optimizer.decay_fraction "
        "data.varied_fraction sampler.noisy_fraction",
    ),
    ("from 0 to below 1", lambda value: 0 <= value < 1, "data.validation_fraction optimizer.ema"),
    ("two positive numbers, low then high", _is_range, "data.zoom noise.sigma noise.complex_sigma"),
    ("0, or at least 32", lambda value: value == 0 or value >= 32, "data.strip"),
    (
        "numbers from 1 to 1000",
        lambda counts: bool(counts) and 1 <= min(counts) <= max(counts) <= 1000,
        "sampler.steps",
    ),
    ("a regular expression", _is_pattern, "data.subject_pattern"),
    (
        "positive multiples of 4",
        lambda widths: bool(widths) and all(width > 0 and width % 4 == 0 for width in widths),
        "network.widths",
    ),
    (
        f"patterns with commas between: {PATTERN_HELP}",
        lambda text: not text or all(map(is_pattern, text.split(","))),
        "data.patterns",
    ),
    ("balanced or score", lambda value: value in ("balanced", "score"), "noise.weighting"),
    ("muon or adam", lambda value: value in ("muon", "adam"), "optimizer.name"),
    ("float32 or bfloat16", lambda value: value in ("float32", "bfloat16"), "compute.dtype"),
]


def check_fields(config: ConfigDict) -> None:
    fields = flatten(config.to_dict())
    for wanted, holds, names in _RULES:
        for name in names.split():
            if name in fields and not holds(fields[name]):
                raise InputError(f"{name} is {fields[name]!r}. Make it {wanted}.")
    if not (config.steps or config.minutes):
        raise InputError("steps is 0, so the run would never end. Make it at least 1, or add --minutes.")


def check_fit(config: ConfigDict, network: Network, *, devices: int) -> None:
    """The fields must also suit the network and the hardware."""
    if "patch" in config.data and config.data.patch % network.size_multiple:
        raise InputError(
            f"data.patch is {config.data.patch}. This network needs a multiple of {network.size_multiple}."
        )
    if config.data.get("complex_fraction") and network.channels == 1:
        raise InputError(
            f"The {config.network.name} network takes real images only. Add --set data.complex_fraction=0."
        )
    parts = devices * config.compute.accumulation
    if config.batch_size % parts:
        raise InputError(
            f"A batch of {config.batch_size} cannot be divided among {devices} device(s) and "
            f"{config.compute.accumulation} accumulation part(s). "
            f"Add --set batch_size={math.ceil(config.batch_size / parts) * parts}."
        )
