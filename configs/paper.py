"""The paper's network and training recipe, for fastMRI knees.

Its sampler settings (Table 1) are `jointdiff_jax.samplers.paper.PRESETS`.
"""

from ml_collections import ConfigDict

from jointdiff_jax.training.config import default_config

EPOCHS = 10_000
VOLUMES = 973


def get_config() -> ConfigDict:
    config = default_config()
    config.card.name = "NCSN++ with the recipe of Erlacher and Zach 2023"
    config.card.limits = "For research use only, not for diagnosis."
    config.network = ConfigDict({"name": "ncsnpp", "widths": (64, 64, 128, 128), "blocks": 4})
    config.window = 320
    config.batch_size = 3
    # An epoch is read as one slice of each volume. As all 9730 slices, it would take more arithmetic
    # than the paper's GPU can do in its 20 days.
    config.steps = EPOCHS * VOLUMES // config.batch_size

    data = config.data
    data.central_slices = 10
    data.validation_fraction = 0.02  # the paper holds none out
    data.patch = 320
    data.augment = False
    data.centre_crop = True
    data.complex_fraction = 0.0

    config.noise.sigma = (0.01, 378.0)
    config.noise.weighting = "score"
    config.noise.summed = True  # as in score_sde, so that the clipping bound below acts as it does there

    optimizer = config.optimizer
    optimizer.name = "adam"  # beta1 0.9, beta2 0.999
    optimizer.learning_rate = 1e-4
    optimizer.decay_fraction = 0.0
    optimizer.weight_decay = 0.0
    optimizer.ema = 0.999
    # The paper gives neither; these are of Song et al. 2021, whom it follows.
    optimizer.warmup_steps = 5000
    optimizer.clip_norm = 1.0

    config.report.every_steps = 1000
    config.report.checkpoint_seconds = 900.0
    return config
