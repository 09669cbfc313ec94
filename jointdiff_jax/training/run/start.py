"""Start, resume or preview a training run."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import jax
from flax import nnx
from ml_collections import ConfigDict

from jointdiff_jax.errors import InputError
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.training.checks import check_fields, check_fit
from jointdiff_jax.training.config import flatten
from jointdiff_jax.training.data.catalogue import decode, find_files
from jointdiff_jax.training.data.image_cache import ImageCache, build_cache, is_current
from jointdiff_jax.training.data.split import Split, describe_data, split_by_subject
from jointdiff_jax.training.parallel import devices_for, on_first_process
from jointdiff_jax.training.run.assessment import assess
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.last_stage import adopt, clear_if_outdated, last_stage_config
from jointdiff_jax.training.run.loop import Trainer
from jointdiff_jax.training.run.progress import Progress
from jointdiff_jax.training.run.provenance import Start, check_same_recipe, plain_recipe
from jointdiff_jax.training.scans.sources import Images
from jointdiff_jax.training.tasks import TASKS
from jointdiff_jax.training.tasks.sampler import SamplerTask
from jointdiff_jax.training.tasks.task import Task


class Ending(NamedTuple):
    prior: Path
    step: int
    signal: int | None  # the one that stopped the run before its last step


def train(
    images: Path,
    output: Path,
    config: ConfigDict,
    *,
    model: str = "prior",
    init: Start | None = None,
    quiet: bool = False,
) -> Ending:
    """Train on the data at or below `images`, resuming from the checkpoints in `output` if it has any."""
    quiet = quiet or jax.process_index() > 0
    say: Callable[[str], None] = (lambda _: None) if quiet else (lambda line: print(line, flush=True))
    kind = TASKS[model]
    network, files = _checked_network(kind, config), find_files(images)
    if output.resolve().is_relative_to(images.resolve()) and output.is_dir() and find_files(output):
        raise InputError(f"{output} holds some of the images. Give the run a folder of its own with -o.")
    folder = RunFolder(output, kind.result_name)

    def prepare_images() -> None:
        if not is_current(folder.images, files, config.data):
            build_cache(folder.images, files, config.data, quiet=quiet)

    def read_images() -> Images:
        on_first_process(prepare_images)
        return Images(ImageCache(folder.images), config.data)

    def run(
        task: Task, folder: RunFolder, checkpoints: Checkpoints, init: Start | None
    ) -> tuple[Progress, int | None]:
        if checkpoints.latest_step is not None:
            say(f"resuming from step {checkpoints.latest_step}")
        trainer = Trainer(task, folder, checkpoints, init, quiet=quiet)
        return trainer.progress, trainer.run()

    with ExitStack() as stack:
        on_first_process(lambda: stack.enter_context(folder.claimed(plain_recipe(config))))
        checkpoints = stack.enter_context(closing(Checkpoints(folder.checkpoints)))
        record = None if checkpoints.latest_step is None else checkpoints.read_record()
        if record:
            check_same_recipe(record, config, kind, init, output)
        source = kind.scans_among(files, config) or read_images()
        held_out = source.split.validation.tolist()
        if record and (record["images"], record.get("held_out", held_out)) != (source.digest, held_out):
            raise InputError(
                f"{output} holds a run on other images, or new names have changed their order or subjects. "
                f"Restore them to resume it, or choose another -o and add --init {folder.result}."
            )
        if jax.process_index() == 0:
            _warn_of(source.split, source.cache.catalogue.skipped if isinstance(source, Images) else [])
        on_first_process(lambda: folder.write_recipe(plain_recipe(config)))
        say(source.describe())
        say(network)
        progress, stopped_by = run(task := kind(source, config), folder, checkpoints, init)
        last = last_stage_config(config, init, progress.step) if stopped_by is None else None
        on_first_process(lambda: None)  # the first process has written the prior
        if last and "last_stage_steps" not in load_prior(folder.result).card:
            say(f"fitting the guide to the new weights, in {last.steps} steps through the sampler")
            prior, inner = Start.named(folder.result, SamplerTask), RunFolder(folder.last_stage)
            on_first_process(lambda: clear_if_outdated(inner, last, prior))
            checkpoints = stack.enter_context(closing(Checkpoints(inner.checkpoints)))
            if (stopped_by := run(SamplerTask(source, last), inner, checkpoints, prior)[1]) is None:
                on_first_process(lambda: adopt(inner, folder))
        if stopped_by is None and config.report.scans:
            on_first_process(lambda: assess(task, folder.result, init, progress.rows, say))
        return Ending(folder.result, progress.step, stopped_by)


def preview(images: Path, config: ConfigDict, *, model: str = "prior", quiet: bool = False) -> str:
    """The resolved config, the network's size and what the images hold. Writes nothing."""
    network, files = _checked_network(TASKS[model], config), find_files(images)
    if scans := TASKS[model].scans_among(files, config):
        data = scans.describe()
        _warn_of(scans.split, [])
    else:
        catalogue = decode(files, config.data, write=len, quiet=quiet)
        _warn_of(
            split := split_by_subject(catalogue.subjects, catalogue.likenesses, config.data),
            catalogue.skipped,
        )
        data = describe_data(catalogue, split)
    return "\n".join(
        [*(f"{name} = {x!r}" for name, x in flatten(config.to_dict()).items()), "", data, network]
    )


def _warn_of(split: Split, skipped: Sequence[str]) -> None:
    for note in (*(f"skipped {entry}" for entry in skipped), *split.notes):
        warnings.warn(note, stacklevel=1)


def _checked_network(task: type[Task], config: ConfigDict) -> str:
    """Its description, if the recipe can work."""
    check_fields(config)
    shapes, devices = nnx.eval_shape(lambda: task.fresh_network(config)), len(devices_for(config))
    check_fit(config, shapes, devices=devices)
    return (
        f"network: {config.network.name}, {sum(leaf.size for leaf in jax.tree.leaves(shapes)):,} parameters, "
        f"on {devices} {jax.default_backend()} device(s) in {jax.process_count()} process(es)"
    )
