"""Resolve a recipe: defaults or a config file, then a starting prior, then `--set` overrides."""

import ast
import difflib
import runpy
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import digest
from jointdiff_jax.prior.model import Prior, default_architecture
from jointdiff_jax.training.config import MAY_CHANGE, flatten
from jointdiff_jax.training.migration import migrated_recipe
from jointdiff_jax.training.tasks import TASKS
from jointdiff_jax.training.widening import is_wider
from jointdiff_jax.varnet.network import VarNet

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def resolve_config(
    file: Path | None = None,
    *,
    overrides: Sequence[str] = (),
    init: Prior | VarNet | None = None,
    model: str = "prior",
    resumed: Mapping[str, Any] | None = None,
) -> ConfigDict:
    """Overrides are "a.b=value". Without a file, fine-tuning follows the recipe that `init` records.

    `resumed` is the recipe of a run that goes on, which holds wherever the file and the overrides are silent.
    """
    config, fields = TASKS[model].defaults(), {} if file is None else _read_file(file)
    unchanged = config.network.to_dict()
    _update(config, fields)
    if init is not None:
        asked = config.network.to_dict()
        if file is not None and asked != unchanged and not resumed:
            _check_same_network(file, asked, init.architecture)
        is_widened = asked != unchanged and is_wider(asked, init.architecture)
        _update(config, TASKS[model].fine_tuning(config, init, has_file=file is not None))
        _update(config, flatten({"network": asked if is_widened else init.architecture}))
    if resumed:
        spoken = (
            fields.keys()
            & flatten(resumed).keys() - flatten({"network": resumed["network"]} if init else {}).keys()
        )
        stored = migrated_recipe(resumed, TASKS[model].defaults())
        _update(
            config,
            {n: value for n, value in stored.items() if not n.startswith(MAY_CHANGE) and n not in spoken},
        )
    _update(config, dict(map(_split, overrides)))
    if init is not None and not _can_hold(config.network.to_dict(), init.architecture):
        raise InputError(
            "--init fixes the network, except that a compact one may get wider at each of its levels. "
            "Drop the `--set network...` options, or --init."
        )
    return config


def _can_hold(wanted: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    return digest(wanted) == digest(given) or is_wider(wanted, given)


def _check_same_network(file: Path, wanted: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    if wanted["name"] != given["name"]:
        raise InputError(
            f"{file} is a recipe for the network {wanted['name']}, but --init holds a {given['name']} one. "
            "Drop --init to train that network, or drop --config to fine-tune this one."
        )
    if not _can_hold(wanted, given):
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
        config.network = ConfigDict(default_architecture(values["network.name"]))
    known = flatten(config.to_dict())
    for name, value in values.items():
        if name not in known:
            close = difflib.get_close_matches(name, known, 1) or [at for at in known if at.endswith(name)]
            hint = f"Did you mean {close[0]}?" if close else "--dry-run lists the fields."
            if models := [
                model for model, task in TASKS.items() if name in flatten(task.defaults().to_dict())
            ]:
                hint = hint if "network." in name else f"It belongs to --model {' or '.join(models)}."
            raise InputError(f"The config has no field {name!r}. {hint}")
        config.update_from_flattened_dict({name: _convert(name, value, known[name])})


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
