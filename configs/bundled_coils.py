"""The bundled prior's fourth stage, with `--model fast` and `--init`: coils of free norm, and longer runs."""

import runpy
from pathlib import Path

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = runpy.run_path(str(Path(__file__).with_name("bundled_fast.py")))["get_config"]()
    config.seed, config.steps = 3, 3_000
    config.card.name = "jointdiff bundled prior 0.3"
    config.data.zoom = (1.1, 3.2)
    config.optimizer.update(learning_rate=5e-4, warmup_steps=60, decay_fraction=0.7, ema=0.997)
    config.sampler.steps = (*[8] * 18, *[16] * 3, 2, 3, 4, 6, 12, 24, 32)
    config.report.update(every_steps=500, checkpoint_seconds=300.0, scans=24)
    return config
