"""The JSON file of a method's settings, which `tune` writes and `recon --config` reads."""

import json
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import weights_digest

FORMAT_VERSION = 1
_EXAMPLE = '{"format_version": 1, "method": "paper", "settings": {NAME: VALUE}}'
_MAX_BYTES = 2**24


class Tuned(NamedTuple):
    method: str
    settings: dict[str, Any]
    seen: str = ""  # fingerprints of the scans that the settings were chosen on
    prior: str = ""  # what they were chosen with: "bundled" or "file", and a digest of its weights

    def check_prior(self, network: object, *, is_chosen: bool) -> None:
        """`is_chosen` if the user has named the prior, and may then mean to try another."""
        kind, _, weights = self.prior.partition(":")
        if not weights or weights == weights_digest(network):
            return
        if kind != "bundled" and not is_chosen:
            raise InputError("The settings of --config were tuned for a prior of your own. Add its --prior.")
        warnings.warn("the settings of --config were tuned for another prior. Tune them again.", stacklevel=1)


def write_settings(path: Path, tuned: Tuned) -> None:
    content = {name: value for name, value in tuned._asdict().items() if value != ""}
    with atomic_path(path) as temporary:
        text = json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, allow_nan=False)
        temporary.write_text(text + "\n", encoding="utf-8")


def read_settings(path: Path) -> Tuned:
    """The method itself checks the names and values of its settings."""
    with path.open("rb") as file:
        data = file.read(_MAX_BYTES)
    try:
        content = json.loads(data, object_pairs_hook=_without_repeats)  # from bytes, it honours a BOM
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: it is not valid JSON ({error}). Write {_EXAMPLE}.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path}: it is not a settings file. Write {_EXAMPLE}.")
    version = content.get("format_version")
    if not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"{path}: 'format_version' must be the number {FORMAT_VERSION}. Write {_EXAMPLE}.")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: its format {version} is newer than this program's. Upgrade jointdiff.")
    if unknown := content.keys() - {"format_version", *Tuned._fields}:
        raise InputError(f"{path}: the key {min(unknown)!r} is unknown. Write {_EXAMPLE}.")
    for name, kind, words in (("method", str, "a name in quotes"), ("settings", dict, "an object")):
        if not isinstance(content.get(name), kind):
            raise InputError(f"{path}: {name!r} must be {words}. Write {_EXAMPLE}.")
    return Tuned(
        content["method"], content["settings"], *(str(content.get(n, "")) for n in ("seen", "prior"))
    )


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    content: dict[str, object] = {}
    for name, value in pairs:
        if name in content:
            raise ValueError(f"{name!r} comes twice")
        content[name] = value
    return content
