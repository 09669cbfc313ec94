"""The training configuration and its defaults."""

from collections.abc import Mapping
from typing import Any

from ml_collections import ConfigDict

MAY_CHANGE = ("steps", "minutes", "card.", "compute.", "report.")  # when a run resumes


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """{"a": {"b": 1}} -> {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for name, value in tree.items():
        flat |= flatten(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {prefix + name: value}
    return flat


def last_step(config: ConfigDict) -> int:
    return config.steps or 2**31 - 1


def default_config() -> ConfigDict:
    """The compact network's recipe. A file in configs/ changes some of these fields."""
    config = ConfigDict()
    config.seed = 0
    config.steps = 30_000  # 0: only the clock ends the run
    config.minutes = 0.0  # of the clock, over all parts of a run that is resumed; 0 for no limit
    config.batch_size = 16
    config.network = ConfigDict({"name": "compact", "widths": (48, 64, 96)})
    config.window = 0  # the central square that the prior describes; 0 for any size
    # After fine-tuning a guided prior: steps through the sampler, as a share of those after the warm-up.
    config.last_stage = 0.0
    config.card = ConfigDict({"name": "", "credits": "", "limits": ""})

    config.data = data = ConfigDict()
    data.slices_per_axis = 48
    data.central_slices = 10  # of each fastMRI volume; 0 for all
    data.subject_pattern = ""  # files whose paths share a match are one subject
    data.screening = True  # leave out what is no anatomy, keep copies together, and split by content
    data.validation_fraction = 0.1
    data.validation_subjects = ""  # comma-separated; replaces the fraction
    data.patch = 64
    data.augment = True
    data.centre_crop = False  # without augmentation: the centre instead of a random place
    data.zoom = (1.1, 2.4)
    data.complex_fraction = 0.8
    data.gradient_echo_fraction = 0.0  # of the complex patches: with water, fat and susceptibility phase
    data.subject_balance = 0.0  # 0: every image is drawn equally often; 1: every subject

    config.noise = noise = ConfigDict()
    noise.sigma = (0.005, 378.0)
    noise.complex_sigma = (0.004, 0.25)
    noise.weighting = "balanced"
    noise.summed = False  # half the sum over pixels in place of their mean, which changes what clip_norm does

    config.optimizer = optimizer = ConfigDict()
    optimizer.name = "muon"
    optimizer.learning_rate = 2e-3
    optimizer.warmup_steps = 100
    optimizer.decay_fraction = 0.5
    optimizer.weight_decay = 0.03
    optimizer.clip_norm = 1.0
    optimizer.ema = 0.998

    config.compute = compute = ConfigDict()
    compute.accumulation = 1  # the batch goes through the network in this many parts
    compute.remat = False
    compute.dtype = "float32"
    compute.data_threads = 1
    compute.data_processes = 0  # in place of the threads; 0: none on a CPU, and the spare cores beside a GPU

    config.report = report = ConfigDict()
    report.every_steps = 250
    report.checkpoint_seconds = 120.0
    report.validation_examples = 64
    report.scans = 8  # held-out ones, for the comparison at the end; 0 for none, and for no critic
    report.critic_scans = 48  # from which the critic then learns this prior's errors
    return config


def fast_config() -> ConfigDict:
    """Training through the sampler, sized to adapt the bundled prior in minutes on a CPU."""
    config = default_config()
    del config["window"], config["last_stage"], config.compute["remat"]
    del config.noise["summed"]
    config.steps, config.batch_size = 400, 2
    config.optimizer.update(learning_rate=5e-4, warmup_steps=20, decay_fraction=0.7, ema=0.98)
    config.report.update(every_steps=100, validation_examples=12)

    config.data.update(zoom=(1.1, 2.6), gradient_echo_fraction=0.5, subject_balance=0.5)
    config.data.patterns = ""  # none: every mask is a varied one
    config.data.varied_fraction = 0.3  # of the masks, so that other sampling does not suffer
    config.data.strip = 64  # pixels along the readout that an example keeps of a scan; 0 for all

    config.sampler = sampler = ConfigDict()
    sampler.steps = (*[8] * 11, 16)  # of a run, drawn evenly
    sampler.noisy_fraction = 0.1  # of the runs: with fresh noise, as for --samples
    sampler.steps_only = False  # learn only the step parameters, as for priors that have no guide
    sampler.scans_per_vote = 1  # whose summed gradient is normalised; a GPU is quickest with all of a batch
    sampler.patches = 1  # for each scan, to be denoised
    sampler.denoising_weight = 0.4  # of their gradient beside the scan's: the prior stays a denoiser
    return config


def varnet_config() -> ConfigDict:
    """The recipe of Sriram et al. 2020, with the random columns on which the paper's baseline was trained."""
    config = default_config()
    del config["window"], config["last_stage"], config["noise"]
    del config.compute["remat"], config.compute["dtype"]
    config.batch_size = 1
    sizes = {"cascades": 12, "width": 18, "levels": 4, "coil_width": 8, "coil_levels": 4}
    config.network = ConfigDict({"name": "varnet", **sizes})
    fields = "subject_pattern", "screening", "validation_fraction", "validation_subjects"
    splitting = {name: config.data[name] for name in fields}
    config.data = ConfigDict({"patterns": "cartesian4", "central_slices": 0, **splitting})
    config.optimizer.update(name="adam", learning_rate=3e-4, decay_fraction=0.2, weight_decay=0.0)
    return config
