"""The bundled prior's third stage, with `--model fast` and `--init`: training through the sampler."""

import runpy
from pathlib import Path

from ml_collections import ConfigDict

from jointdiff_jax.training.config import fast_config


def get_config() -> ConfigDict:
    before = runpy.run_path(str(Path(__file__).with_name("bundled_body.py")))["get_config"]()
    config = fast_config()
    config.seed, config.steps, config.card = 2, 11_500, before.card
    config.data.update(before.data)
    config.optimizer.update(learning_rate=8e-4, warmup_steps=30, decay_fraction=0.6, ema=0.995)
    config.sampler.update(steps=(*[8] * 20, 3, 4, 5, 6, 10, 12, 16, 16, 24), patches=2)
    config.report.every_steps = 250
    return config
