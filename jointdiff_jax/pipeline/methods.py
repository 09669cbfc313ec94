"""The methods by name, and their settings from what a user typed."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.foldover import WIDEST_MARGIN
from jointdiff_jax.samplers.fast import FAST, FastSettings
from jointdiff_jax.samplers.paper import PAPER, PRESETS, PaperSettings
from jointdiff_jax.samplers.sampler import Sampler
from jointdiff_jax.samplers.tv import TV, TvSettings
from jointdiff_jax.samplers.varnet import VARNET, VarNetSettings
from jointdiff_jax.samplers.zero_filled import ZERO_FILLED, ZeroFilledSettings

MethodSettings = FastSettings | PaperSettings | TvSettings | VarNetSettings | ZeroFilledSettings


class Method(NamedTuple):
    """A sampler, and what it can do."""

    sampler: Sampler
    defaults: MethodSettings
    faithful: Mapping[str, object] | None = None  # the settings of the paper's procedure, if it has one
    uses_prior: bool = False
    is_supervised: bool = False  # it takes weights, and Cartesian scans just as they were in its training
    iterates: bool = True
    adapts: bool = False  # the scan decides its margins, its steps and its number of virtual coils
    shares_coils: bool = False  # among frames, whose images it can also couple
    takes_sensitivities: bool = False
    fits_closely: bool = False  # a sound scan leaves little residual, so the verdict can be stricter
    has_error_bar: bool = False
    mends_lines: bool = False  # and spikes; its residual shows them. Any method loses a plain ghost.
    needs_second_opinion: bool = False  # it fits the data however wrong it is between them


METHODS = {
    "fast": Method(
        FAST,
        FastSettings(),
        uses_prior=True,
        adapts=True,
        shares_coils=True,
        takes_sensitivities=True,
        fits_closely=True,
        has_error_bar=True,
        mends_lines=True,
    ),
    "paper": Method(PAPER, PaperSettings(), {"fine_phase": 0}, uses_prior=True, needs_second_opinion=True),
    "tv": Method(TV, TvSettings(), {"real_image": True}),
    "varnet": Method(
        VARNET, VarNetSettings(), {"align_lines": False}, is_supervised=True, needs_second_opinion=True
    ),
    "zero-filled": Method(ZERO_FILLED, ZeroFilledSettings(), {}, iterates=False),
}

_MAY_BE_ZERO = {
    "noise_weight",
    "corrector_steps",
    "snr",
    "fine_phase",
    "window",
    "temperature",
    "row_margin",
    "column_margin",
}
_LARGEST_COUNT = 1_000_000


def _checked(name: str, value: object, default: float) -> float:
    """The value with the default's type, so that 1 and 1.0 compile to the same program."""
    if isinstance(default, bool):
        if str(value).lower() not in ("true", "false", "1", "0"):
            raise InputError(f"The setting {name} must be true or false, not {value!r}.")
        return str(value).lower() in ("true", "1")
    try:
        number = math.nan if isinstance(value, bool) else float(str(value))
    except ValueError:
        number = math.nan
    whole = isinstance(default, int)
    in_range = (number > 0 or (number == 0 and name in _MAY_BE_ZERO)) and number <= _LARGEST_COUNT
    if not in_range or (whole and not number.is_integer()):
        kind = "a whole number" if whole else "a number"
        least = "from 0" if name in _MAY_BE_ZERO else "above 0"
        raise InputError(f"The setting {name} must be {kind} {least} up to {_LARGEST_COUNT}, not {value!r}.")
    return int(number) if whole else number


def resolve_settings(
    method: str,
    *,
    steps: int | None = None,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
) -> MethodSettings:
    """The method's defaults or a preset, overridden by `settings`, overridden by `steps`."""
    if method not in METHODS:
        raise InputError(f"Unknown method {method!r}; choose one of {', '.join(METHODS)}.")
    base = METHODS[method].defaults
    if preset is not None:
        if method != "paper":
            raise InputError(
                f"Presets belong to the method paper, not {method}; choose it or drop the preset."
            )
        if preset not in PRESETS:
            raise InputError(f"Unknown preset {preset!r}; choose one of {', '.join(PRESETS)}.")
        base = PRESETS[preset]
    known = dataclasses.asdict(base)
    changes = dict(settings or {})
    if steps is not None and "steps" in known:
        changes["steps"] = steps
    for name in changes:
        if name not in known:
            raise InputError(
                f"The method {method} has no setting {name!r}; it has: {', '.join(known) or 'none'}."
            )
    checked: dict[str, Any] = {name: _checked(name, changes[name], known[name]) for name in changes}
    resolved = dataclasses.replace(base, **checked)
    if isinstance(resolved, FastSettings | PaperSettings) and resolved.sigma_start < resolved.sigma_end:
        raise InputError("The noise level must fall: make sigma_start at least as large as sigma_end.")
    if (
        isinstance(resolved, FastSettings)
        and max(resolved.row_margin, resolved.column_margin) > WIDEST_MARGIN
    ):
        raise InputError(f"A margin is a share of the field of view: give at most {WIDEST_MARGIN}.")
    return resolved
