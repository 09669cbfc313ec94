"""Start, resume or preview a training run."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import jax
from ml_collections import ConfigDict

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import weights_digest
from jointdiff_jax.prior.file import BUNDLED_NAMES, load_prior
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.training.config import FAST, PRIOR, VARNET, model_of
from jointdiff_jax.training.data.catalogue import decode, find_files
from jointdiff_jax.training.data.image_cache import ImageCache, build_cache, is_current
from jointdiff_jax.training.data.split import describe_data, split_by_subject
from jointdiff_jax.training.overrides import flatten
from jointdiff_jax.training.run.assessment import assess
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.last_stage import adopt, clear_if_outdated, last_stage_config
from jointdiff_jax.training.run.loop import Trainer
from jointdiff_jax.training.run.networks import checked_shapes, starting_network
from jointdiff_jax.training.run.parallel import devices_for, on_first_process
from jointdiff_jax.training.run.provenance import check_same_recipe, plain_recipe
from jointdiff_jax.training.scans.files import UnfitScan, find_slices
from jointdiff_jax.training.scans.sources import Images, Scans, Source
from jointdiff_jax.training.tasks.denoising import DenoisingTask
from jointdiff_jax.training.tasks.sampler import SamplerTask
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
    """Train on the data at or below `images`, resuming from the checkpoints in `output` if it has any."""
    quiet = quiet or jax.process_index() > 0
    say: Callable[[str], None] = (lambda _: None) if quiet else (lambda line: print(line, flush=True))
    shapes = checked_shapes(config)
    files = find_files(images)
    if output.resolve().is_relative_to(images.resolve()) and output.is_dir() and find_files(output):
        raise InputError(f"{output} holds some of the images. Give the run a folder of its own with -o.")
    folder = RunFolder(output, for_varnet=model_of(config) == VARNET)

    def prepare_images() -> None:
        if not is_current(folder.images, files, config.data):
            build_cache(folder.images, files, config.data, quiet=quiet)

    def read_images() -> Images:
        on_first_process(prepare_images)
        cache = ImageCache(folder.images)
        if jax.process_index() == 0:
            _list_skipped(cache.catalogue.skipped)
        return Images(cache, config.data)

    def run(
        folder: RunFolder, checkpoints: Checkpoints, config: ConfigDict, init: Prior | VarNet | None
    ) -> tuple[Trainer, int | None]:
        if is_resumed := checkpoints.latest_step is not None:
            say(f"resuming from step {checkpoints.latest_step}")
        trainer = Trainer(
            starting_network(config, init, is_resumed=is_resumed),
            config,
            task=_task(source, config, init, shapes),
            folder=folder,
            checkpoints=checkpoints,
            init=init,
            quiet=quiet,
        )
        return trainer, trainer.run()

    with ExitStack() as stack:
        on_first_process(lambda: stack.enter_context(folder.claimed(plain_recipe(config))))
        checkpoints = stack.enter_context(closing(Checkpoints(folder.checkpoints)))
        record = None if checkpoints.latest_step is None else checkpoints.read_record()
        if record:
            check_same_recipe(record, config, init, output)
        source = _scans_among(files, config) or read_images()
        held_out = source.split.validation.tolist()
        if record and (record["images"], record.get("held_out", held_out)) != (source.digest, held_out):
            raise InputError(
                f"{output} holds a run on other images, or new names have changed their order or subjects. "
                f"Restore them to resume it, or choose another -o and add --init {folder.result}."
            )
        if jax.process_index() == 0:
            _warn_of(source.split.notes)
        on_first_process(lambda: folder.write_recipe(plain_recipe(config)))
        say(source.describe())
        say(_describe_network(shapes, config))
        trainer, stopped_by = run(folder, checkpoints, config, init)
        step, rows = trainer.progress.step, trainer.progress.rows
        last = (
            last_stage_config(config, init, step) if stopped_by is None and isinstance(init, Prior) else None
        )
        on_first_process(lambda: None)  # the first process has written the prior
        if last and "last_stage_steps" not in load_prior(folder.result).card:
            say(f"fitting the guide to the new weights, in {last.steps} steps through the sampler")
            prior, inner = load_prior(folder.result), RunFolder(folder.last_stage)
            on_first_process(lambda: clear_if_outdated(inner, last, prior))
            stopped_by = run(
                inner, stack.enter_context(closing(Checkpoints(inner.checkpoints))), last, prior
            )[1]
            if stopped_by is None:
                on_first_process(lambda: adopt(inner, folder))
        if stopped_by is None and config.report.scans:
            on_first_process(lambda: assess(folder, source, config, init, rows, say))
        return Outcome(folder.result, step, stopped_by)


def _scans_among(files: dict[str, Path], config: ConfigDict) -> Scans | None:
    """None if the files are to be read as magnitude images."""
    if (model := model_of(config)) == PRIOR:
        return None
    slices, skipped = find_slices(files, config.data, must_be_full=model == VARNET)
    if model == FAST and not slices and not any(isinstance(error, UnfitScan) for error in skipped):
        return None
    _list_skipped(skipped)
    if not slices:
        raise InputError("No scans were found. Name a folder of fully sampled Cartesian multi-coil k-space.")
    return Scans(slices, config.data)


def _task(source: Source, config: ConfigDict, init: Prior | VarNet | None, shapes: PyTree) -> Task:
    if model_of(config) == FAST:
        return SamplerTask(source, config)
    if isinstance(source, Scans):
        return VarNetTask(source, config)
    assert isinstance(source, Images)
    guide = init.guide if isinstance(init, Prior) and config.last_stage else None
    return DenoisingTask(source, config, channels=shapes.channels, guide=guide)


def starting_prior(name: str, output: Path | None) -> Prior:
    """That of `--init`. A run that began from "bundled" goes on with the prior that was bundled then."""
    if name == "bundled" and output is not None and RunFolder(output).is_run():
        digest = Checkpoints.peek(RunFolder(output).checkpoints).get("init")
        name = next((one for one in BUNDLED_NAMES if weights_digest(load_prior(one)) == digest), name)
    return load_prior(name)


def preview(images: Path, config: ConfigDict, *, quiet: bool = False) -> str:
    """The resolved config, the network's size and what the images hold. Writes nothing."""
    shapes = checked_shapes(config)
    if scans := _scans_among(find_files(images), config):
        data, split = scans.describe(), scans.split
    else:
        catalogue = decode(find_files(images), config.data, write=len, quiet=quiet)
        _list_skipped(catalogue.skipped)
        split = split_by_subject(catalogue.subjects, catalogue.likenesses, config.data)
        data = describe_data(catalogue, split)
    _warn_of(split.notes)
    fields = [f"{name} = {value!r}" for name, value in flatten(config.to_dict()).items()]
    return "\n".join([*fields, "", data, _describe_network(shapes, config)])


def _list_skipped(reasons: Sequence[object]) -> None:
    _warn_of([f"skipped {entry}" for entry in reasons])


def _warn_of(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=1)


def _describe_network(shapes: PyTree, config: ConfigDict) -> str:
    parameters = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    return (
        f"network: {config.network.name}, {parameters:,} parameters, "
        f"on {len(devices_for(config))} {jax.default_backend()} device(s) "
        f"in {jax.process_count()} process(es)"
    )
