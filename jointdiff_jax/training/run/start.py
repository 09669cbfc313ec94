"""Start, resume or preview a training run."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from flax import nnx
from ml_collections import ConfigDict

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.errors import InputError
from jointdiff_jax.prior.file import EARLIER_BUNDLED, load_prior
from jointdiff_jax.prior.model import Prior, build_network
from jointdiff_jax.training.checks import check_fields, check_fit
from jointdiff_jax.training.config import VARNET
from jointdiff_jax.training.data.catalogue import Catalogue, decode, find_files
from jointdiff_jax.training.data.image_cache import ImageCache, build_cache, is_current
from jointdiff_jax.training.data.split import describe_data, split_by_subject
from jointdiff_jax.training.overrides import flatten
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.loop import Trainer
from jointdiff_jax.training.run.parallel import on_first_process
from jointdiff_jax.training.run.provenance import check_same_recipe, plain_recipe, weights_digest
from jointdiff_jax.training.step import with_weights
from jointdiff_jax.training.tasks.denoising import DenoisingTask
from jointdiff_jax.training.tasks.task import Task
from jointdiff_jax.training.tasks.varnet import VarNetTask
from jointdiff_jax.varnet.network import VarNet


class Outcome(NamedTuple):
    prior: Path
    step: int
    signal: int | None  # the one that stopped the run before its last step


def train(
    images: Path, output: Path, config: ConfigDict, *, init: Prior | VarNet | None = None, quiet: bool = False
) -> Outcome:
    """Train on the images at or below `images`, resuming from the checkpoints in `output` if it has any."""
    quiet = quiet or jax.process_index() > 0
    say: Callable[[str], None] = (lambda _: None) if quiet else (lambda line: print(line, flush=True))
    shapes = _checked_shapes(config)
    files = find_files(images)
    if output.resolve().is_relative_to(images.resolve()) and output.is_dir() and find_files(output):
        raise InputError(f"{output} holds some of the images. Give the run a folder of its own with -o.")
    folder = RunFolder(output, for_varnet=config.network.name == VARNET)

    def prepare_images() -> None:
        if not is_current(folder.images, files, config.data):
            build_cache(folder.images, files, config.data, quiet=quiet)

    def make_task() -> Task:
        if config.network.name == VARNET:
            return VarNetTask(files, config)
        on_first_process(prepare_images)
        cache = ImageCache(folder.images)
        if jax.process_index() == 0:
            _list_skipped(cache.catalogue)
        return DenoisingTask(cache, config, channels=shapes.channels)

    with ExitStack() as stack:
        on_first_process(lambda: stack.enter_context(folder.claimed(plain_recipe(config))))
        checkpoints = stack.enter_context(closing(Checkpoints(folder.checkpoints)))
        record = None if checkpoints.latest_step is None else checkpoints.read_record()
        if record:
            check_same_recipe(record, config, init, output)
        task = make_task()
        if record and record["images"] != task.digest:
            raise InputError(
                f"{output} holds a run on other images. Restore them to resume it, "
                f"or choose another -o and add --init {folder.result}."
            )
        on_first_process(lambda: folder.write_recipe(plain_recipe(config)))
        say(task.describe())
        say(_describe_network(shapes, config))
        if record:
            say(f"resuming from step {checkpoints.latest_step}")
        trainer = Trainer(
            _blank_network(config) if record else _starting_network(config, init),
            config,
            task=task,
            folder=folder,
            checkpoints=checkpoints,
            init=init,
            quiet=quiet,
        )
        stopped_by = trainer.run()
        return Outcome(folder.result, trainer.progress.step, stopped_by)


def starting_prior(name: str, output: Path | None) -> Prior:
    """That of `--init`. A run that began from "bundled" goes on with the prior that was bundled then."""
    if name == "bundled" and output is not None and RunFolder(output).is_run():
        earlier = load_prior(EARLIER_BUNDLED)
        if Checkpoints.peek(RunFolder(output).checkpoints).get("init") == weights_digest(earlier):
            return earlier
    return load_prior(name)


def preview(images: Path, config: ConfigDict, *, quiet: bool = False) -> str:
    """The resolved config, the network's size and what the images hold. Writes nothing."""
    shapes = _checked_shapes(config)
    if config.network.name == VARNET:
        data = VarNetTask(find_files(images), config).describe()
    else:
        catalogue = decode(find_files(images), config.data, write=len, quiet=quiet)
        _list_skipped(catalogue)
        data = describe_data(catalogue, split_by_subject(catalogue.subjects, config.data))
    fields = [f"{name} = {value!r}" for name, value in flatten(config.to_dict()).items()]
    return "\n".join([*fields, "", data, _describe_network(shapes, config)])


def _list_skipped(catalogue: Catalogue) -> None:
    for entry in catalogue.skipped:
        warnings.warn(f"skipped {entry}", stacklevel=1)


def _checked_shapes(config: ConfigDict) -> PyTree:
    """The network without its values."""
    check_fields(config)
    shapes = nnx.eval_shape(lambda: _fresh_network(config))
    check_fit(config, shapes, devices=jax.device_count())
    return shapes


def _fresh_network(config: ConfigDict) -> PyTree:
    if config.network.name == VARNET:
        sizes = {name: size for name, size in config.network.items() if name != "name"}
        return VarNet(**sizes, rngs=nnx.Rngs(config.seed))
    options = {"dtype": config.compute.dtype, "remat": config.compute.remat}
    return build_network(config.network.to_dict(), seed=config.seed, **options)


def _blank_network(config: ConfigDict) -> PyTree:
    """For weights that come from a file: drawing random ones takes many seconds."""
    shapes = nnx.eval_shape(lambda: _fresh_network(config))
    return jax.tree.map(lambda leaf: jax.device_put(np.zeros(leaf.shape, leaf.dtype)), shapes)


def _starting_network(config: ConfigDict, init: Prior | VarNet | None) -> PyTree:
    if init is None:
        return _fresh_network(config)
    return with_weights(
        _blank_network(config), nnx.to_pure_dict(nnx.state(init.network if isinstance(init, Prior) else init))
    )


def _describe_network(shapes: PyTree, config: ConfigDict) -> str:
    parameters = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    return (
        f"network: {config.network.name}, {parameters:,} parameters, "
        f"on {jax.device_count()} {jax.default_backend()} device(s) in {jax.process_count()} process(es)"
    )
