"""The bundled prior's fourth stage, with `--model fast` and `--init`: a deeper network, and longer runs."""

import runpy
from pathlib import Path

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = runpy.run_path(str(Path(__file__).with_name("bundled_fast.py")))["get_config"]()
    config.seed, config.steps = 3, 12_000
    config.card.name = "jointdiff bundled prior 0.3"
    config.data.zoom = (1.1, 3.2)
    config.optimizer.update(learning_rate=6e-4, warmup_steps=100, decay_fraction=0.5, ema=0.998)
    config.sampler.steps = (*[8] * 15, *[16] * 4, 2, 3, 4, 6, 12, 24, 32)
    config.report.update(every_steps=500, checkpoint_seconds=600.0, scans=24)
    return config
