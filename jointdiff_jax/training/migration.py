"""What a run of an earlier release needs to go on."""

import json
from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

from jointdiff_jax.errors import InputError
from jointdiff_jax.training.config import flatten

# Digests of the priors that earlier releases bundled. A run that began from one has all its weights.
RETIRED_PRIORS = (
    "fe22efada18909a20497476ba28087599b0515df29ebee1266a9696dbf9bbe6c",
    "4830e7af89002cd1d958c4201e1557df3b6fdd0b58e30836902d43b765865cda",
    "a7a1dc96c16106b55225c1356f1b2971d455eba561bdd168336c5e5d8b62cff0",
)


def migrated_recipe(stored: Mapping[str, Any], defaults: ConfigDict) -> dict[str, Any]:
    """Flat, with each newer field at the value that it had in effect. `defaults` are those of its task."""
    if any((section in stored) != (section in defaults) for section in ("noise", "sampler")):
        raise InputError(
            "The folder holds a run of another --model. Repeat its command, or choose another -o."
        )
    others = {name: value for name, value in defaults.to_dict().items() if name != "network"}
    return json.loads(json.dumps(flatten(others))) | {"data.screening": False} | flatten(stored)
