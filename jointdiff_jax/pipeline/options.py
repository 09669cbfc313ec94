"""What the user asks of a reconstruction, checked once for all its slices."""

import dataclasses
import os
import warnings
from collections.abc import Mapping
from typing import Any, TypedDict

import jax
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.pipeline.methods import METHODS, MethodSettings, resolve_settings
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers.fast import default_steps
from jointdiff_jax.varnet.file import load_varnet
from jointdiff_jax.varnet.network import VarNet

_SAMPLING_TEMPERATURE = 0.7
_FAITHFUL: dict[str, dict[str, object]] = {
    "paper": {"fine_phase": 0},
    "tv": {"real_image": True},
    "varnet": {"align_lines": False},
    "zero-filled": {},
}


class Solving(TypedDict, total=False):
    """The arguments of `reconstruct` that do not describe the data."""

    method: str
    prior: Denoiser | os.PathLike[str] | str | None
    weights: VarNet | os.PathLike[str] | str | None
    steps: int | None
    seed: int
    samples: int
    centre_echo: bool
    correct_delays: bool
    virtual_coils: int | None
    preset: str | None
    settings: Mapping[str, object] | None
    faithful: bool
    series: bool


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    method: str
    settings: MethodSettings
    chosen: frozenset[str]  # the settings that are the user's own, and stay
    network: Denoiser | VarNet | None
    preset: str | None
    seed: int
    samples: int
    virtual_coils: int | None
    centre_echo: bool
    correct_delays: bool
    faithful: bool
    series: bool

    @property
    def is_bare(self) -> bool:
        """Whether the method's own image is wanted, with nothing done before it or after it."""
        return self.faithful or self.method == "varnet"

    def record(self, **facts: object) -> dict[str, Any]:
        """As plain values, for the result."""
        card = self.network.card if isinstance(self.network, Prior | VarNet) else {}
        return {
            "method": self.method,
            "prior": None if self.network is None else card.get("name") or "unnamed",
            **{name: getattr(self, name) for name in ("preset", "seed", "samples")},
            "virtual_coils": self.virtual_coils or "automatic",
            **facts,
            **{name: getattr(self, name) for name in ("centre_echo", "correct_delays", "faithful", "series")},
            **dataclasses.asdict(self.settings),
        }


def _whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value < 2**32:
        raise InputError(f"`{name}` must be a whole number from {least} to {2**32 - 1}, not {value!r}.")
    return int(value)


def _network(method: str, asked: Solving) -> Denoiser | VarNet | None:
    """A pytree, as the compiled stages need."""
    prior, weights = asked.get("prior"), asked.get("weights")
    if (method == "varnet") != (weights is not None):
        raise InputError(
            "The method varnet and its weights go together, and none are bundled. Give both, or neither; "
            "`jointdiff train --model varnet` makes weights."
        )
    if weights is not None:
        return weights if isinstance(weights, VarNet) else load_varnet(weights)
    if not METHODS[method].uses_prior and (prior is None or callable(prior)):
        return None
    if not callable(prior):  # a wrong file is an error, whether it is needed or not
        loaded = load_prior(prior)
        return loaded if METHODS[method].uses_prior else None
    return prior if isinstance(prior, Prior) else jax.tree_util.Partial(prior)


def resolve_options(asked: Solving) -> Options:
    method, steps, preset = asked.get("method", "fast"), asked.get("steps"), asked.get("preset")
    chosen, faithful = dict(asked.get("settings") or {}), bool(asked.get("faithful"))
    resolve_settings(method, steps=steps, preset=preset, settings=chosen)
    seed, samples = (
        _whole_number("seed", asked.get("seed", 0), 0),
        _whole_number("samples", asked.get("samples", 1), 1),
    )
    if samples > 1 and not METHODS[method].uses_prior:
        raise InputError(
            f"The method {method} is not stochastic; use one sample, or the method fast or paper."
        )
    if faithful and method not in _FAITHFUL:
        raise InputError(
            f"The method {method} is not in the paper, so it cannot be faithful. Use paper or tv."
        )
    if asked.get("series") and method != "fast":
        raise InputError(f"Only the method fast couples the frames of a series, not {method}. Use fast.")

    network, implied = _network(method, asked), dict(_FAITHFUL[method] if faithful else {})
    if method == "paper" and isinstance(network, Prior):
        implied["window"] = network.window or 0
        if preset and network.architecture.get("name") != "ncsnpp":
            warnings.warn(
                "the presets belong to the paper's network, and with this prior can end below zero "
                "filling. Leave out the preset, or give a prior trained with configs/paper.py.",
                stacklevel=4,
            )
    if method == "fast":
        implied |= {"temperature": _SAMPLING_TEMPERATURE} if samples > 1 else {}
        exact = chosen.get("steps") if steps is None else steps
        implied |= {"steps": default_steps(network)} if exact is None else {"most_steps": exact}
    coils, corrects = asked.get("virtual_coils"), not faithful and method != "varnet"
    return Options(
        method=method,
        settings=resolve_settings(method, steps=steps, preset=preset, settings=implied | chosen),
        chosen=frozenset(chosen),
        network=network,
        preset=preset,
        seed=seed,
        samples=samples,
        virtual_coils=None if coils is None else _whole_number("virtual_coils", coils, 1),
        centre_echo=corrects and bool(asked.get("centre_echo", True)),
        correct_delays=corrects and bool(asked.get("correct_delays", True)),
        faithful=faithful,
        series=bool(asked.get("series")),
    )
