"""A run's state and the loop that advances it."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

import jax
import numpy as np
from flax import nnx
from ml_collections import ConfigDict

from jointdiff_jax.errors import InputError
from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.prior.model import Network, Prior
from jointdiff_jax.training.data.batches import make_batch, prefetched
from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.data.split import Split, balanced
from jointdiff_jax.training.objective import Batch
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.parallel import Layout, any_process, to_host
from jointdiff_jax.training.run.pictures import draw_denoising, draw_losses
from jointdiff_jax.training.run.progress import Progress
from jointdiff_jax.training.run.provenance import model_card, plain_recipe, weights_digest
from jointdiff_jax.training.step import compile_step, initial_state, with_weights
from jointdiff_jax.training.validation import Validation

_PICTURE_EXAMPLES = 4


@contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Note SIGTERM and Ctrl-C in a list, for the loop to meet between steps. A second Ctrl-C acts at once."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    is_main_thread = threading.current_thread() is threading.main_thread()  # only it may set handlers
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main_thread else ()
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


class Trainer:
    """Every process steps and checkpoints; the first also validates and writes the results."""

    def __init__(
        self,
        network: Network,
        config: ConfigDict,
        *,
        cache: ImageCache,
        split: Split,
        folder: RunFolder,
        checkpoints: Checkpoints,
        init: Prior | None,
        quiet: bool,
    ) -> None:
        self._config, self._cache, self._split, self._init = config, cache, split, init
        self._folder, self._checkpoints = folder, checkpoints
        self._is_first = jax.process_index() == 0
        self._layout = Layout()
        self._pool = balanced(split.training, cache.catalogue.subjects, config.data.subject_balance)
        fixed = nnx.to_pure_dict(nnx.state(network, nnx.Not(nnx.Param)))
        arrays = self._layout.replicate({"state": initial_state(network, config), "fixed": fixed})
        rows = []
        if checkpoints.latest_step is not None:
            arrays, rows = checkpoints.read_arrays(arrays), checkpoints.read_record()["metrics"]
        self._state, self._fixed = arrays["state"], arrays["fixed"]
        self._network = with_weights(network, to_host(self._fixed))
        self._validation = None
        if self._is_first and len(split.validation):
            self._validation = Validation(cache, split.validation, config, channels=network.channels)
        self.progress = Progress(rows, steps=config.steps, batch_size=config.batch_size, quiet=quiet)

    def run(self) -> int | None:
        """Train to the last step, or until a signal comes; then return its number."""
        config, progress = self._config, self.progress
        if progress.rows:
            self._write_results()  # a kill may have come between a checkpoint and its prior
        else:
            self._report()
        step = compile_step(self._network, config, self._layout.replicated)
        steps = range(progress.step, config.steps)
        batches = prefetched(self._own_batch, steps, threads=config.compute.data_threads)
        with _deferred_signals() as signals, closing(batches), closing(progress):
            saved_at = time.monotonic()
            for number in steps:
                asked_at = time.monotonic()
                batch = self._layout.divide(next(batches), config.batch_size)
                waited = time.monotonic() - asked_at
                self._state, loss = step(self._state, batch)
                progress.advance(self._checked(float(loss), number + 1), waited=waited)
                is_due = time.monotonic() - saved_at >= config.report.checkpoint_seconds
                must_stop, is_due = any_process(bool(signals), is_due)
                if must_stop or is_due or progress.step == config.steps:
                    self._save()
                    saved_at = time.monotonic()
                elif progress.step % config.report.every_steps == 0:
                    self._report()
                if must_stop and progress.step < config.steps:
                    return signals[0] if signals else int(signal.SIGTERM)
        return None

    def _own_batch(self, step: int) -> Batch:
        return make_batch(
            self._cache,
            self._pool,
            self._config.data,
            seed=self._config.seed,
            step=step,
            examples=self._layout.own_examples(self._config.batch_size),
            channels=self._network.channels,
        )

    def _checked(self, value: float, step: int) -> float:
        if math.isfinite(value):
            return value
        last = self._checkpoints.latest_step
        kept = "Nothing was saved" if last is None else f"The checkpoint and prior of step {last} are kept"
        raise InputError(
            f"Training diverged: the loss or weights are not finite at step {step}. {kept}. Start a new "
            f"run with a lower optimizer.learning_rate{'' if last is None else ' and that prior as --init'}."
        )

    def _averaged_network(self) -> Network:
        return with_weights(self._network, jax.device_put(to_host(self._state.average)))

    def _report(self) -> None:
        loss = self._validation.loss(self._averaged_network()) if self._validation else None
        self.progress.add_row(loss)
        if self._is_first:
            self._folder.write_metrics(self.progress.rows)

    def _save(self) -> None:
        # A step's loss is from before its update, so it does not vouch for the new weights.
        largest = np.max([np.abs(leaf).max() for leaf in jax.tree.leaves(to_host(self._state))])
        self._checked(float(largest), self.progress.step)
        self._report()
        record = {
            "recipe": plain_recipe(self._config),
            "init": weights_digest(self._init),
            "images": self._cache.catalogue.digest,
            "metrics": self.progress.rows,
        }
        self._checkpoints.save(self.progress.step, {"state": self._state, "fixed": self._fixed}, record)
        self._write_results()

    def _write_results(self) -> None:
        if not self._is_first:
            return
        config, rows, network = self._config, self.progress.rows, self._averaged_network()
        card = model_card(config, self._split, self._init, rows[-1])
        prior = Prior.of(
            network, architecture=config.network.to_dict(), window=config.window or None, card=card
        )
        save_prior(prior, self._folder.prior)
        self._folder.write_metrics(rows)
        draw_losses(rows, self._folder.loss_picture)
        if self._validation:
            denoising = self._validation.denoising(network, examples=_PICTURE_EXAMPLES)
            draw_denoising(denoising, self._folder.denoising_picture)
