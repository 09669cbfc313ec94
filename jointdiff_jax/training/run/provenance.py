"""What a run is, for the model card and for the check that a resumed run is still the same one."""

import json
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from jointdiff_jax import __version__
from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import weights_digest
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.split import Split
from jointdiff_jax.training.overrides import flatten
from jointdiff_jax.training.run.progress import Metrics
from jointdiff_jax.varnet.network import VarNet

_MAY_CHANGE = ("steps", "minutes", "card.", "compute.", "report.")


def plain_recipe(config: ConfigDict) -> dict[str, Any]:
    """As it comes back from JSON."""
    return json.loads(json.dumps(config.to_dict()))


def check_same_recipe(
    record: dict[str, Any], config: ConfigDict, init: Prior | VarNet | None, folder: Path
) -> None:
    if record["init"] != weights_digest(init):
        raise InputError(
            f"{folder} holds a run started {'from another' if record['init'] else 'without'} --init. "
            "Repeat its command to resume it, or choose another -o."
        )
    # A field that is newer than the run had, in effect, its default.
    before = flatten(plain_recipe(default_config())) | {"data.screening": False} | flatten(record["recipe"])
    now = flatten(plain_recipe(config))
    if ("sampler.steps" in before) != ("sampler.steps" in now):
        raise InputError(
            f"{folder} holds a run of another --model. Repeat its command, or choose another -o."
        )
    changes = [
        f"{name} was {before[name]!r} and is now {now[name]!r}"
        for name in before
        if name in now and before[name] != now[name] and not name.startswith(_MAY_CHANGE)
    ]
    if changes:
        raise InputError(
            f"{folder} holds a run with another recipe: {'; '.join(changes)}. "
            "Repeat its command to resume it, or choose another -o and add --init with its prior."
        )


def model_card(
    config: ConfigDict, split: Split, init: Prior | VarNet | None, last: Metrics
) -> dict[str, Any]:
    """`last` is the newest row of metrics."""
    recipe = plain_recipe(config)
    card = recipe.pop("card") | {
        "trained_with": f"jointdiff {__version__}",
        "steps_done": last["step"],
        "training_images": len(split.training),
        "training_subjects": len(split.training_subjects),
        "validation_images": len(split.validation),
        # Priors get passed on, and names taken from files may identify patients: only those typed are kept.
        "validation_subjects": config.data.validation_subjects or len(split.validation_subjects),
        "validation_loss": last["validation_loss"],
        "recipe": recipe,
    }
    if init is not None:
        card["fine_tuned_from"] = {name: value for name, value in init.card.items() if name != "recipe"}
    return card
