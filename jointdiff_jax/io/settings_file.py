"""The JSON file of a method's settings, which `tune` writes and `recon --config` reads."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.errors import InputError

FORMAT_VERSION = 1
_EXAMPLE = '{"format_version": 1, "method": "paper", "settings": {NAME: VALUE}}'
_MAX_BYTES = 2**24


def write_settings(path: Path, method: str, settings: Mapping[str, object], *, seen: str = "") -> None:
    """`seen` has fingerprints of the scans that the settings were chosen on."""
    content = {"format_version": FORMAT_VERSION, "method": method, "settings": dict(settings)}
    content |= {"seen": seen} if seen else {}
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def read_settings(path: Path) -> tuple[str, dict[str, Any]]:
    """The method's name and its settings. The method itself checks their names and values."""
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
    if unknown := content.keys() - {"format_version", "method", "settings", "seen"}:
        raise InputError(f"{path}: the key {min(unknown)!r} is unknown. Write {_EXAMPLE}.")
    for name, kind, words in (("method", str, "a name in quotes"), ("settings", dict, "an object")):
        if not isinstance(content.get(name), kind):
            raise InputError(f"{path}: {name!r} must be {words}. Write {_EXAMPLE}.")
    return content["method"], content["settings"]


def read_seen(path: Path) -> str:
    """Of a file that `read_settings` takes."""
    return str(json.loads(path.read_bytes()).get("seen", ""))


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    content: dict[str, object] = {}
    for name, value in pairs:
        if name in content:
            raise ValueError(f"{name!r} comes twice")
        content[name] = value
    return content
