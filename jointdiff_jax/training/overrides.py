"""Resolve a recipe: defaults or a config file, then a starting prior, then `--set` overrides."""

import ast
import difflib
import inspect
import json
import runpy
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jointdiff_jax.errors import InputError
from jointdiff_jax.prior.model import NETWORKS, Prior
from jointdiff_jax.training.config import FAST, PRIOR, VARNET, default_config, fast_config, varnet_config
from jointdiff_jax.training.widening import is_wider
from jointdiff_jax.varnet.network import VarNet

_FINE_TUNING_STEPS = 2000
_FINE_TUNING_WARMUP = 100
_GUIDED_LEARNING_RATE, _LAST_STAGE = 1e-4, 0.1  # a guide fits only weights near its own
_DEFAULTS = {PRIOR: default_config, FAST: fast_config, VARNET: varnet_config}
_INHERITED = (
    "batch_size",
    "optimizer.",  # these two do not carry over from training through the sampler
    "noise.",
    "data.patch",
    "data.augment",
    "data.centre_crop",
    "data.zoom",
    "data.complex_fraction",
    "data.gradient_echo_fraction",
)
_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """{"a": {"b": 1}} -> {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        flat |= flatten(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {prefix + name: value}
    return flat


def resolve_config(
    file: Path | None = None,
    *,
    overrides: Sequence[str] = (),
    init: Prior | VarNet | None = None,
    model: str = PRIOR,
    resumed: Mapping[str, Any] | None = None,
) -> ConfigDict:
    """Overrides are "a.b=value". Without a file, fine-tuning follows the recipe that `init` records.

    `resumed` is the recipe of a run that goes on. Fields that are newer than it keep their defaults, whatever
    the file has come to say.
    """
    config = _DEFAULTS[model]()
    is_guided = model == PRIOR and isinstance(init, Prior) and bool(init.guide)
    is_guided &= not resumed or "last_stage" in resumed
    asked = resumed["network"] if resumed else None  # the network, if it may be wider than that of `init`
    if file is not None:
        fields, unchanged = _read_file(file), config.network.to_dict()
        newer = flatten(config.to_dict()).keys() - flatten(resumed).keys() if resumed else set()
        _update(
            config,
            {
                name: value
                for name, value in fields.items()
                if name not in newer or name.startswith("network.")
            },
        )
        if init is not None and config.network.to_dict() != unchanged and not resumed:
            _check_same_network(file, asked := config.network.to_dict(), init.architecture)
    elif init is not None and model != FAST:
        recipe = flatten(init.card.get("recipe", {}))
        inherited = _INHERITED[2:] if "sampler.steps" in recipe else _INHERITED
        _update(config, {name: value for name, value in recipe.items() if name.startswith(inherited)})
        config.steps = _FINE_TUNING_STEPS
        config.optimizer.warmup_steps = min(config.optimizer.warmup_steps, _FINE_TUNING_WARMUP)
        if is_guided:
            config.optimizer.learning_rate = _GUIDED_LEARNING_RATE
    if resumed:
        config.data.screening = resumed["data"].get("screening", False)
    if is_guided and not config.last_stage:
        config.last_stage = _LAST_STAGE
    if init is not None:
        window = {"window": init.window or 0} if isinstance(init, Prior) and model == PRIOR else {}
        _update(config, flatten({"network": init.architecture, **window}))
    inherited_network = config.network.to_dict()
    if init is not None and asked and is_wider(asked, inherited_network):
        _update(config, flatten({"network": asked}))
    _update(config, dict(map(_split, overrides)))
    network = config.network.to_dict()
    if init is not None and network != inherited_network and not is_wider(network, inherited_network):
        raise InputError(
            "--init fixes the network, except that a compact one may get wider at each of its levels. "
            "Drop the `--set network...` options, or --init."
        )
    return config


def _check_same_network(file: Path, wanted: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    if wanted["name"] != given["name"]:
        raise InputError(
            f"{file} is a recipe for the network {wanted['name']}, but --init holds a {given['name']} one. "
            "Drop --init to train that network, or drop --config to fine-tune this one."
        )
    if json.dumps(wanted, sort_keys=True) != json.dumps(given, sort_keys=True) and not is_wider(
        wanted, given
    ):
        warnings.warn(f"the network has the sizes of --init, not those in {file}.", stacklevel=1)


def _read_file(file: Path) -> dict[str, Any]:
    if not file.is_file():
        raise InputError(f"There is no config file {file}. Examples are in the repository's configs/.")
    try:
        return flatten(ConfigDict(runpy.run_path(str(file))["get_config"]()).to_dict())
    except Exception as error:  # the user's own code may raise anything
        raise InputError(
            f"{file} is not a working config ({type(error).__name__}: {error}). "
            "It must be Python with a get_config() that returns a ConfigDict."
        ) from error


def _split(override: str) -> tuple[str, str]:
    name, equals, value = override.partition("=")
    if not equals:
        raise InputError(f"--set {override} has no value. Write it like --set optimizer.learning_rate=1e-4.")
    return name.strip(), value


def _update(config: ConfigDict, values: Mapping[str, Any]) -> None:
    if values.get("network.name", config.network.name) != config.network.name:
        config.network = _network_defaults(values["network.name"])
    known = flatten(config.to_dict())
    for name, value in values.items():
        if name not in known:
            close = difflib.get_close_matches(name, known, 1) or [at for at in known if at.endswith(name)]
            hint = f"Did you mean {close[0]}?" if close else "--dry-run lists the fields."
            if models := [model for model, make in _DEFAULTS.items() if name in flatten(make().to_dict())]:
                hint = (
                    hint if name.startswith("network.") else f"It belongs to --model {' or '.join(models)}."
                )
            raise InputError(f"The config has no field {name!r}. {hint}")
        config.update_from_flattened_dict({name: _convert(name, value, known[name])})


def _network_defaults(name: str) -> ConfigDict:
    if name not in NETWORKS:
        raise InputError(f"network.name is {name!r}; choose one of {', '.join(NETWORKS)}.")
    options = inspect.signature(NETWORKS[name].__init__).parameters
    shaping = [option for option in options if option not in ("self", "dtype", "remat", "rngs")]
    return ConfigDict({"name": name, **{option: options[option].default for option in shaping}})


def _convert(name: str, value: object, like: object) -> object:
    """`value`, or the text of one, in the type of `like`."""
    if isinstance(value, str) and not isinstance(like, str):
        value = _literal(value)
    if isinstance(like, tuple):
        entries = value if isinstance(value, tuple | list) else [value]
        return tuple(_convert(name, entry, like[0]) for entry in entries)
    if type(like) is float and type(value) is int:
        return float(value)
    if type(like) is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not type(like):
        raise InputError(f"{name} cannot be {value!r}. Give {_KINDS[type(like)]}.")
    return value


def _literal(text: str) -> object:
    try:
        return ast.literal_eval(text.strip().capitalize())  # true -> True
    except (ValueError, SyntaxError, TypeError):
        return text
