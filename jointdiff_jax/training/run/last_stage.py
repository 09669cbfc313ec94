"""After score matching from a guided prior, a short run through the sampler fits guide and network again."""

import dataclasses
import math
import shutil

from ml_collections import ConfigDict

from jointdiff_jax.prior.file import load_prior, save_prior
from jointdiff_jax.training.config import fast_config, flatten
from jointdiff_jax.training.parallel import devices_for
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.provenance import Start, plain_recipe

_CARRIED_OVER = ("seed", "network.", "data.", "noise.", "report.checkpoint_seconds", "compute.data_")
_LEARNING_RATE = 1e-4


def last_stage_config(config: ConfigDict, init: Start | None, steps_done: int) -> ConfigDict | None:
    """None if there is no such stage. The warm-up does not count, since it hardly moves the weights."""
    steps = int(config.get("last_stage", 0) * (steps_done - config.optimizer.warmup_steps))
    if steps < 1 or not (init and init.guide):
        return None
    last = fast_config()
    known = flatten(last.to_dict())
    fields = flatten(config.to_dict())
    last.update_from_flattened_dict(
        {name: value for name, value in fields.items() if name in known and name.startswith(_CARRIED_OVER)}
    )
    last.steps, last.optimizer.learning_rate = steps, _LEARNING_RATE
    last.batch_size = math.lcm(last.batch_size, len(devices_for(last)))
    return last


def clear_if_outdated(folder: RunFolder, config: ConfigDict, init: Start) -> None:
    """As it is when the run before it has been lengthened."""
    record = Checkpoints.peek(folder.checkpoints)
    if record and (record["init"], record["recipe"]["batch_size"]) != (init.digest, config.batch_size):
        shutil.rmtree(folder.path)
    folder.path.mkdir(exist_ok=True)
    folder.write_recipe(plain_recipe(config))


def adopt(stage: RunFolder, run: RunFolder) -> None:
    """The stage's weights become the run's result, under the run's own card."""
    refitted, before = load_prior(stage.result), load_prior(run.result)
    card = before.card | {"last_stage_steps": refitted.card["steps_done"]}
    save_prior(dataclasses.replace(refitted, description=before.description).described(card=card), run.result)
