"""Tiny images, recipes and priors, and ways to run `jointdiff train` on them."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from flax import nnx

from jointdiff_jax.cli.main import main
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.model import Prior, build_network
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.parallel import Placement
from jointdiff_jax.training.step import Step, initial_state
from jointdiff_jax.training.tasks.denoising import DenoisingTask

STEPS = 6
TINY = [
    "network.widths=4",
    "data.patch=8",
    "batch_size=4",
    f"steps={STEPS}",
    "optimizer.name=adam",
    "optimizer.learning_rate=0.01",
    "optimizer.warmup_steps=0",
    "optimizer.decay_fraction=0.5",
    "optimizer.weight_decay=0",
    "report.validation_examples=4",
    "report.scans=0",
]
TINY_COMPACT = {"name": "compact", "widths": [4, 8]}
TINY_NCSNPP = {"name": "ncsnpp", "widths": [4, 8], "blocks": 1}


def blob(seed=0, shape=(24, 20)):
    """A smooth positive image with a peak of 1, different for each seed."""
    rng = np.random.default_rng(seed)
    rows, columns = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    image = np.exp(-((rows - rng.uniform(-0.5, 0.5)) ** 2) - 2 * (columns - rng.uniform(-0.5, 0.5)) ** 2)
    return (image / image.max()).astype(np.float32)


def write_images(folder, subjects=4):
    folder.mkdir(parents=True, exist_ok=True)
    for subject in range(subjects):
        stack = [blob(10 * subject + n, (24 + subject, 20)) for n in range(3)]
        np.save(folder / f"subject{subject}.npy", stack)
    return folder


def random_network(architecture, **compute_options):
    """No layer is zero, as some are in a fresh network; the values depend on the architecture alone."""
    rng = np.random.default_rng(0)
    shapes = nnx.eval_shape(lambda: build_network(architecture, **compute_options))
    return jax.tree.map(lambda s: jax.device_put(0.2 * rng.standard_normal(s.shape, np.float32)), shapes)


def random_prior(architecture, *, window=None, card=None):
    return Prior.of(random_network(architecture), architecture=architecture, window=window, card=card or {})


def stepper(network, *overrides):
    """The step of score matching, for a batch that is already augmented, and its first state."""
    task = DenoisingTask(None, resolve_config(overrides=[*TINY, *overrides]))
    task.inputs = lambda batch: [batch]
    placement = Placement(task.config)
    return Step(task, network, placement.replicated), placement.replicate(initial_state(network, task))


def train_words(images, run, *overrides):
    settings = [word for override in (*TINY, *overrides) for word in ("--set", override)]
    return ["train", str(images), "-o", str(run), *settings]


def train(images, run, *overrides, flags=()):
    return main([*train_words(images, run, *overrides), *flags])


def start_process(words, *, prelude="", environment=None):
    """The command in a process of its own, after the Python code in `prelude`."""
    program = f"import sys\n{prelude}\nfrom jointdiff_jax.cli.main import main\nsys.exit(main(sys.argv[1:]))"
    return subprocess.Popen(
        [sys.executable, "-c", program, *words],
        env=os.environ | {"JAX_PLATFORMS": "cpu"} | (environment or {}),
        cwd=Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    """Its exit status and output."""
    try:
        output, _ = process.communicate(timeout=200)
    finally:
        process.kill()
    return process.returncode, output


def signalling_advance(step, number):
    """`Progress.advance`, but the process gets a signal during that step."""
    from jointdiff_jax.training.run.progress import Progress

    advance = Progress.advance

    def advance_and_signal(self, *args, **kwargs):
        advance(self, *args, **kwargs)
        if self.step == step:
            os.kill(os.getpid(), number)

    return advance_and_signal


def signal_prelude(step, number):
    return (
        "from jointdiff_jax.training.run.progress import Progress\n"
        "from tests.training.builders import signalling_advance\n"
        f"Progress.advance = signalling_advance({step}, {int(number)})"
    )


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def weights(run):
    prior = load_prior(run / "prior.npz")
    return flat((prior.network, prior.guide))


def metrics(run):
    with (run / "metrics.csv").open() as file:
        return list(csv.DictReader(file))
