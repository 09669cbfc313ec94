"""Training through the sampler on one large GPU with some 16 cores: `--model fast --init bundled`.

Its card and its held-out subjects are for the bundled prior's images. Change them for your own data.
"""

import runpy
from pathlib import Path

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = runpy.run_path(str(Path(__file__).with_name("bundled.py")))["get_config"]()
    config.update(steps=0, minutes=16.0, batch_size=16)
    config.data.strip = 0
    config.optimizer.update(learning_rate=1.3e-3, warmup_steps=150)
    config.sampler.scans_per_vote = 16
    return config
