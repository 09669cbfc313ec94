"""What the user asks of a reconstruction, checked once for all its slices."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.pipeline.methods import METHODS, Method, MethodSettings, resolve_settings
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.function import as_pytree
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers.fast import FastSettings, default_steps, guide_of
from jointdiff_jax.samplers.paper import COMPLEX_DEFAULTS, LONG_STEPS, PaperSettings
from jointdiff_jax.varnet.file import load_varnet
from jointdiff_jax.varnet.network import VarNet

Network = Denoiser | VarNet | None
SAMPLING_TEMPERATURE = 0.7
# Where the centre has gaps, a prior without a guide needs more noise to take the coils' errors for noise.
_PLAIN_SIGMA_END = 0.013
LEAST = {"seed": 0, "samples": 1, "virtual_coils": 1}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Every option that does not describe the data, with its default. `reconstruct` explains them."""

    method: str = "fast"
    prior: Denoiser | os.PathLike[str] | str | None = None
    weights: VarNet | os.PathLike[str] | str | None = None
    steps: int | None = None
    seed: int = 0
    samples: int = 1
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
        resolve_settings(self.method, steps=self.steps, preset=self.preset, settings=self.settings)
        for name, least in LEAST.items():
            value = getattr(self, name)
            is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
            if not (is_whole and least <= value < 2**32) and (
                value is not None or getattr(Options, name) is not None
            ):
                raise InputError(
                    f"`{name}` must be a whole number from {least} to {2**32 - 1}, not {value!r}."
                )
        method = self.method
        if self.samples > 1 and not self.abilities.uses_prior:
            raise InputError(
                f"The method {method} is not stochastic; use one sample, or the method fast or paper."
            )
        if self.faithful and self.abilities.faithful is None:
            raise InputError(
                f"The method {method} is not in the paper, so it cannot be faithful. Use paper or tv."
            )
        if self.denoise and (self.abilities.is_supervised or not self.abilities.iterates):
            raise InputError(f"The method {method} has no estimate without noise. Use fast to denoise.")
        if self.series and not self.abilities.shares_coils:
            raise InputError(f"Only the method fast couples the frames of a series, not {method}. Use fast.")

    @classmethod
    def among(cls, given: Mapping[str, Any]) -> "Options":
        return cls(**{name: given[name] for name in cls.__annotations__ if name in given})

    @property
    def abilities(self) -> Method:
        return METHODS[self.method]

    @property
    def corrects(self) -> bool:
        """Whether an echo off the centre and gradient delays may be corrected."""
        return not (self.faithful or self.abilities.is_supervised)

    @property
    def finds_delays(self) -> bool:
        return self.corrects and self.correct_delays

    @property
    def is_bare(self) -> bool:
        """Whether the method's own image is wanted, with no whitening, compression or completion."""
        return not (self.corrects and self.abilities.iterates)

    @property
    def mends(self) -> bool:
        return self.mend and not self.is_bare

    @property
    def frames_share_coils(self) -> bool:
        return self.abilities.shares_coils and (self.share_coils or self.series)

    @functools.cached_property
    def network(self) -> Network:
        """The prior or the weights, loaded, as a pytree."""
        prior, weights = self.prior, self.weights
        if self.abilities.is_supervised != (weights is not None):
            raise InputError(
                "The method varnet and its weights go together, and none are bundled. Give both, or neither; "
                "`jointdiff train --model varnet` makes weights."
            )
        if weights is not None:
            return weights if isinstance(weights, VarNet) else load_varnet(weights)
        if not callable(prior) and (prior is not None or self.abilities.uses_prior):
            prior = load_prior(prior)  # a wrong file is an error, whether it is needed or not
        if not self.abilities.uses_prior:
            return None
        if self.preset and isinstance(prior, Prior) and prior.architecture.get("name") != "ncsnpp":
            warnings.warn(
                "the presets belong to the paper's network, and with this prior can end below zero "
                "filling. Leave out the preset, or give a prior trained with configs/paper.py.",
                stacklevel=1,
            )
        return as_pytree(prior)  # type: ignore[arg-type]

    def _wants_complex_image(self, settings: PaperSettings, network: Network) -> bool:
        """A guided prior knows complex images, but only under moderate noise."""
        if "complex_image" in (self.settings or {}):
            return settings.complex_image and not self.preset
        is_usual = settings.fine_phase == PaperSettings.fine_phase
        return bool(guide_of(network)) and is_usual and settings.sigma_start <= PaperSettings.sigma_start

    def settings_for(
        self, network: Network, step_factor: int = 1, *, is_cartesian: bool = True
    ) -> MethodSettings:
        """The method's settings, with those filled in that follow from the prior and from the scan."""
        chosen = dict(self.settings or {})
        implied = dict(self.abilities.faithful or {}) if self.faithful else {}
        if hasattr(self.abilities.defaults, "window") and isinstance(network, Prior):
            implied["window"] = network.window or 0
        if self.abilities.adapts:
            exact = chosen.get("steps") if self.steps is None else self.steps
            implied |= {"steps": default_steps(network)} if exact is None else {"most_steps": exact}
            implied |= {"temperature": SAMPLING_TEMPERATURE} if self.samples > 1 else {}
            implied |= {"sigma_end": _PLAIN_SIGMA_END} if step_factor > 1 and not guide_of(network) else {}
        resolved = functools.partial(resolve_settings, self.method, steps=self.steps, preset=self.preset)
        settings = resolved(settings=implied | chosen)
        if isinstance(settings, PaperSettings) and self._wants_complex_image(settings, network):
            return resolved(
                settings=implied | COMPLEX_DEFAULTS | (LONG_STEPS if is_cartesian else {}) | chosen
            )
        if isinstance(settings, FastSettings):
            steps = max(settings.steps, min(step_factor * settings.steps, settings.most_steps))
            return dataclasses.replace(settings, steps=steps, most_steps=steps)
        return settings

    def record(self) -> dict[str, Any]:
        """As plain values, for the result."""
        card = self.network.card if isinstance(self.network, Prior | VarNet) else {}
        return {
            "method": self.method,
            "prior": None if self.network is None else card.get("name") or "unnamed",
            "preset": self.preset,
            **{name: int(getattr(self, name)) for name in ("seed", "samples")},
            "virtual_coils": int(self.virtual_coils or 0) or "automatic",
            **{
                name: self.corrects and bool(getattr(self, name))
                for name in ("centre_echo", "correct_delays")
            },
            **{name: bool(getattr(self, name)) for name in ("faithful", "series", "denoise")},
            "mend": self.mends,
        }
