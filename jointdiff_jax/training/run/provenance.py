"""What a run is, for the model card and for the check that a resumed run is still the same one."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from jointdiff_jax import __version__
from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import weights_digest
from jointdiff_jax.prior.file import BUNDLED, load_as_stored, load_prior
from jointdiff_jax.prior.guide import Guide
from jointdiff_jax.prior.model import Prior, guide_of
from jointdiff_jax.training.config import MAY_CHANGE, flatten
from jointdiff_jax.training.data.split import Split
from jointdiff_jax.training.migration import RETIRED_PRIORS, migrated_recipe
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.progress import Metrics
from jointdiff_jax.training.tasks.task import Task
from jointdiff_jax.varnet.network import VarNet


class Start(NamedTuple):
    """What `--init` gives."""

    network: Prior | VarNet
    digest: str | None  # of its weights as they are stored
    card: dict[str, Any]
    guide: Guide | None

    @classmethod
    def named(cls, name: Path | str, task: type[Task], run: RunFolder | None = None) -> "Start":
        """A `run` that began from a bundled prior goes on after another has taken that name."""
        began = Checkpoints.peek(run.checkpoints).get("init") if run else None
        if run and str(name).startswith("bundled") and began in RETIRED_PRIORS and not Path(name).exists():
            last = load_prior(run.result if run.result.exists() else None)
            return cls(load_prior(), began, last.card.get("fine_tuned_from", {}), last.guide)
        stored = network = task.load(name)
        if isinstance(network, Prior):
            stored = load_as_stored(BUNDLED if name == "bundled" else name)
        return cls(network, weights_digest(stored), network.card, guide_of(network))


def plain_recipe(config: ConfigDict) -> dict[str, Any]:
    """As it comes back from JSON."""
    return json.loads(json.dumps(config.to_dict()))


def check_same_recipe(
    record: dict[str, Any], config: ConfigDict, task: type[Task], init: Start | None, folder: Path
) -> None:
    if record["init"] != (init and init.digest):
        raise InputError(
            f"{folder} holds a run started {'from another' if record['init'] else 'without'} --init. "
            "Repeat its command to resume it, or choose another -o."
        )
    before, now = migrated_recipe(record["recipe"], task.defaults()), flatten(plain_recipe(config))
    changes = [
        f"{name} was {before[name]!r} and is now {now[name]!r}"
        for name in before
        if name in now and before[name] != now[name] and not name.startswith(MAY_CHANGE)
    ]
    if changes:
        raise InputError(
            f"{folder} holds a run with another recipe: {'; '.join(changes)}. "
            "Repeat its command to resume it, or choose another -o and add --init with its prior."
        )


def model_card(config: ConfigDict, split: Split, init: Start | None, last: Metrics) -> dict[str, Any]:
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
