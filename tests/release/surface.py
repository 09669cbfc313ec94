"""What programs can use of jointdiff, as plain values that a later release is compared with."""

import argparse
import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import jointdiff_jax
import jointdiff_jax.io
from jointdiff_jax.cli.main import COMMANDS
from jointdiff_jax.samplers.paper import PRESETS
from jointdiff_jax.training.config import default_config


def parameters(function):
    """[name, kind, whether it is required] for each."""
    return [
        [name, parameter.kind.name, parameter.default is parameter.empty]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def callables_and_attributes():
    """Dotted name -> its parameters, or None if it is not called. Members count if the manual names them."""
    public = {name: getattr(jointdiff_jax, name) for name in jointdiff_jax.__all__}
    public |= {f"io.{name}": getattr(jointdiff_jax.io, name) for name in jointdiff_jax.io.__all__}
    public |= {"training.config.default_config": default_config, "samplers.paper.PRESETS": PRESETS}
    manual = "".join(path.read_text(encoding="utf-8") for path in Path(__file__).parents[2].glob("docs/*.md"))
    for name, value in list(public.items()):
        if inspect.isclass(value):
            members = {
                m for m in (*dir(value), *inspect.get_annotations(value)) if re.search(rf"[.`]{m}\b", manual)
            }
            public |= {
                f"{name}.{m}": getattr(value, m, None) for m in sorted(members) if not m.startswith("_")
            }

    def has_signature(value):
        return callable(value) and not (inspect.isclass(value) and issubclass(value, Exception))

    return {name: parameters(value) if has_signature(value) else None for name, value in public.items()}


def flags():
    """COMMAND FLAG -> how it is given."""
    found = {}
    for command in COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f"jointdiff_jax.cli.{command}").add_arguments(parser)
        for action in parser._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = [action.nargs, action.required, sorted(action.choices or [])]
    return found


def set_names():
    """The names that `--set` and `--preset` take."""
    kinds = {"fast": "FastSettings", "paper": "PaperSettings", "tv": "TvSettings"}
    names = [
        f"{method} {field.name}"
        for method, kind in kinds.items()
        for field in dataclasses.fields(getattr(jointdiff_jax, kind))
    ]
    for section, value in default_config().to_dict().items():
        names += [f"train {section}.{n}" for n in value] if isinstance(value, dict) else [f"train {section}"]
    return names + [f"preset {name}" for name in PRESETS]
