"""What the user asks of a reconstruction, checked once for all its slices."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.settings_file import read_settings
from jointdiff_jax.physics.foldover import WIDEST_MARGIN
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.function import as_pytree
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers.direct import VarNetSettings, ZeroFilledSettings
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.samplers.method import Method, Situation
from jointdiff_jax.samplers.mixture import MixtureSettings
from jointdiff_jax.samplers.paper import PRESETS, PaperSettings
from jointdiff_jax.samplers.series import SeriesSettings
from jointdiff_jax.samplers.tv import TvSettings
from jointdiff_jax.varnet.file import load_varnet
from jointdiff_jax.varnet.network import VarNet

Network = Denoiser | VarNet | None
METHODS: dict[str, Method] = {
    kind.name: kind()
    for kind in (FastSettings, PaperSettings, TvSettings, VarNetSettings, ZeroFilledSettings)
}
LEAST = {"seed": 0, "samples": 1, "replicas": 2, "virtual_coils": 1}


_MAY_BE_ZERO = (
    "noise_weight corrector_steps snr fine_phase window temperature row_margin column_margin mu_pixels peak"
)
_NOT_IN_PRESETS = {"window", "capped_coils", "corrects_ahead", "peak"}
_LARGEST_COUNT = 1_000_000


def _checked(name: str, value: object, default: object) -> object:
    """The value with the default's type, so that 1 and 1.0 compile to the same program."""
    if isinstance(default, bool):
        if str(value).lower() not in ("true", "false", "1", "0"):
            raise InputError(f"The setting {name} must be true or false, not {value!r}.")
        return str(value).lower() in ("true", "1")
    try:
        number = math.nan if isinstance(value, bool) else float(str(value))
    except ValueError:
        number = math.nan
    whole, may_be_zero = isinstance(default, int), name in _MAY_BE_ZERO.split()
    in_range = (number > 0 or (number == 0 and may_be_zero)) and number <= _LARGEST_COUNT
    if not in_range or (whole and not number.is_integer()):
        kind, least = "a whole number" if whole else "a number", "from 0" if may_be_zero else "above 0"
        raise InputError(f"The setting {name} must be {kind} {least} up to {_LARGEST_COUNT}, not {value!r}.")
    return int(number) if whole else number


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Every option that does not describe the data, with its default. `reconstruct` explains them."""

    method: str | Method = dataclasses.field(default="fast", hash=False)
    prior: Denoiser | os.PathLike[str] | str | None = None
    weights: VarNet | os.PathLike[str] | str | None = None
    steps: int | None = None
    seed: int = 0
    samples: int = 1
    replicas: int | None = None
    centre_echo: bool = True
    correct_delays: bool = True
    virtual_coils: int | None = None
    preset: str | None = None
    settings: Mapping[str, object] | None = dataclasses.field(default=None, hash=False)
    series: bool = False
    share_coils: bool = True
    faithful: bool = False
    mend: bool = True
    denoise: bool = False

    def __post_init__(self) -> None:
        asked, method = self.asked, self.name
        for name, least in LEAST.items():
            value = getattr(self, name)
            is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
            if not (is_whole and least <= value < 2**32) and (
                value is not None or getattr(Options, name) is not None
            ):
                raise InputError(
                    f"`{name}` must be a whole number from {least} to {2**32 - 1}, not {value!r}."
                )
        if self.samples > 1 and not asked.uses_prior:
            raise InputError(
                f"The method {method} is not stochastic; use one sample, or the method fast or paper."
            )
        if self.samples > 1 and self.replicas:
            raise InputError("Samples vary the sampler's noise, and replicas the scan's. Ask for one kind.")
        if self.faithful and self.is_fast:
            raise InputError(
                f"The method {method} is not in the paper, so it cannot be faithful. Use paper or tv."
            )
        if self.denoise and (asked.is_supervised or not asked.iterates):
            raise InputError(f"The method {method} has no estimate without noise. Use fast to denoise.")
        if self.series and not self.is_fast:
            raise InputError(f"Only the method fast couples the frames of a series, not {method}. Use fast.")

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> "Options":
        return cls(**{name: given[name] for name in cls.__annotations__ if name in given})

    @functools.cached_property
    def _base(self) -> Method:
        """The method's defaults, a preset, or the user's own."""
        base = METHODS.get(self.method) if isinstance(self.method, str) else self.method
        if base is None:
            raise InputError(f"Unknown method {self.method!r}; choose one of {', '.join(METHODS)}.")
        if not isinstance(base, Method) or any(leaf is base for leaf in jax.tree.leaves(base)):
            raise InputError(
                "A method of your own is an instance of a frozen dataclass that subclasses `Method`. "
                "Decorate that with jax.tree_util.register_dataclass."
            )
        if self.preset is not None and self.method != "paper":
            raise InputError(
                f"Presets belong to the method paper, not {base.name}; choose it or drop the preset."
            )
        if self.preset is not None and self.preset not in PRESETS:
            raise InputError(f"Unknown preset {self.preset!r}; choose one of {', '.join(PRESETS)}.")
        if self.series and type(base) is FastSettings:
            return SeriesSettings(**vars(base))
        return base if self.preset is None else PRESETS[self.preset]

    @property
    def _changes(self) -> dict[str, Any]:
        has_steps = self.steps is not None and "steps" in vars(self._base)
        return {**(self.settings or {}), **({"steps": self.steps} if has_steps else {})}

    @functools.cached_property
    def asked(self) -> Method:
        """The method, overridden by `settings`, overridden by `steps`."""
        known, changes = vars(self._base), self._changes
        if unknown := [name for name in changes if name not in known]:
            raise InputError(
                f"The method {self.name} has no setting {unknown[0]!r}; it has: {', '.join(known) or 'none'}."
            )
        changes |= {n: _checked(n, changes[n], known[n]) for n in changes if self._base.name or n == "steps"}
        asked = dataclasses.replace(self._base, **changes)
        if isinstance(asked, FastSettings | PaperSettings) and asked.sigma_start < asked.sigma_end:
            raise InputError("The noise level must fall: make sigma_start at least as large as sigma_end.")
        if isinstance(asked, FastSettings) and max(asked.row_margin, asked.column_margin) > WIDEST_MARGIN:
            raise InputError(f"A margin is a share of the field of view: give at most {WIDEST_MARGIN}.")
        return asked

    def resolved(self, prior: Network, situation: Situation) -> Method:
        method = self.asked.resolved(prior, situation)
        if not situation.mixture:
            return method
        shared = {field.name: getattr(method, field.name) for field in dataclasses.fields(FastSettings)}
        return MixtureSettings(**shared, shares_coils=situation.mixture == "basis")

    def situation(self, is_cartesian: bool = True, step_factor: int = 1) -> Situation:
        base = self._base
        changed = {
            name for name, value in vars(base).items() if np.any(value != getattr(type(base), name, None))
        }
        chosen = {*self._changes, *(vars(base).keys() - _NOT_IN_PRESETS if self.preset else changed)}
        return Situation(frozenset(chosen), is_cartesian, step_factor, int(self.samples), bool(self.faithful))

    @property
    def name(self) -> str:
        return self._base.name or type(self._base).__name__

    @property
    def runs(self) -> int:
        return int(self.samples + (self.replicas or 0))

    @property
    def is_fast(self) -> bool:
        """Only that method adapts to the scan, shares or takes coils, has an error bar, and mends lines."""
        return isinstance(self._base, FastSettings)

    @property
    def corrects(self) -> bool:
        """Whether an echo off the centre and gradient delays may be corrected."""
        return not (self.faithful or self.asked.is_supervised)

    @property
    def finds_delays(self) -> bool:
        return self.corrects and self.correct_delays

    @property
    def is_bare(self) -> bool:
        """Whether the method's own image is wanted, with no whitening, compression or completion."""
        return not (self.corrects and self.asked.iterates)

    @property
    def mends(self) -> bool:
        return self.mend and not self.is_bare

    @property
    def frames_share_coils(self) -> bool:
        return self.is_fast and (self.share_coils or self.series)

    @functools.cached_property
    def network(self) -> Network:
        """The prior or the weights, loaded, as a pytree."""
        prior, weights = self.prior, self.weights
        if self.asked.is_supervised != (weights is not None):
            raise InputError(
                "The method varnet and its weights go together, and none are bundled. Give both, or neither; "
                "`jointdiff train --model varnet` makes weights."
            )
        if weights is not None:
            return weights if isinstance(weights, VarNet) else load_varnet(weights)
        if not callable(prior) and (prior is not None or self.asked.uses_prior):
            prior = load_prior(prior)  # a wrong file is an error, whether it is needed or not
        if not self.asked.uses_prior:
            return None
        if self.preset and isinstance(prior, Prior) and prior.architecture.get("name") != "ncsnpp":
            warnings.warn(
                "the presets belong to the paper's network, and with this prior can end below zero "
                "filling. Leave out the preset, or give a prior trained with configs/paper.py.",
                stacklevel=1,
            )
        return as_pytree(prior)  # type: ignore[arg-type]

    def record(self) -> dict[str, Any]:
        """As plain values, for the result."""
        card = self.network.card if isinstance(self.network, Prior | VarNet) else {}
        return {
            "method": self.name,
            "prior": None if self.network is None else card.get("name") or "unnamed",
            "preset": self.preset,
            **{name: int(getattr(self, name)) for name in ("seed", "samples")},
            **({"replicas": int(self.replicas)} if self.replicas else {}),
            "virtual_coils": int(self.virtual_coils or 0) or "automatic",
            **{
                name: self.corrects and bool(getattr(self, name))
                for name in ("centre_echo", "correct_delays")
            },
            **{name: bool(getattr(self, name)) for name in ("faithful", "series", "denoise")},
            "mend": self.mends,
        }


def tuned_options(path: os.PathLike[str] | str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The options of a file from `jointdiff tune`, overridden by those that are given."""
    tuned = read_settings(Path(path))
    if given.get("method", tuned.method) != tuned.method:
        raise InputError(f"{path} is for the method {tuned.method}, not {given['method']}. Leave out one.")
    settings = {**tuned.settings, **given.get("settings", {})}
    if "steps" in given:
        settings.pop("steps", None)
    options = {**given, "method": tuned.method, "settings": settings}
    tuned.check_prior(Options.among(options).network, is_chosen="prior" in given)
    return options
