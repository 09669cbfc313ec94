"""A run's state and the loop that advances it."""

import collections
import copy
import functools
import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from typing import Any

import jax
import numpy as np
from flax import nnx

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.errors import InputError
from jointdiff_jax.pipeline.schedule import host_threads
from jointdiff_jax.prior.file import load_prior, save_prior
from jointdiff_jax.training.config import last_step
from jointdiff_jax.training.data.batches import prefetched
from jointdiff_jax.training.data.workers import in_processes
from jointdiff_jax.training.parallel import Placement, any_process, data_processes, to_host
from jointdiff_jax.training.run.checkpoints import Checkpoints
from jointdiff_jax.training.run.folder import RunFolder
from jointdiff_jax.training.run.progress import Progress
from jointdiff_jax.training.run.provenance import Start, model_card, plain_recipe
from jointdiff_jax.training.step import Bend, Step, initial_state, learning_rate_at, with_weights
from jointdiff_jax.training.tasks.task import Task

_STEPS_UNDER_WAY = 2
_MOST_GROWTH = 1000  # of a loss, over the one that the run began with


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
        self, task: Task, folder: RunFolder, checkpoints: Checkpoints, init: Start | None, *, quiet: bool
    ) -> None:
        config, is_resumed = task.config, checkpoints.latest_step is not None
        network = task.starting_network(init and init.network, is_resumed=is_resumed)
        self._config, self._task, self._init = config, task, init
        self._folder, self._checkpoints = folder, checkpoints
        self._is_first = jax.process_index() == 0
        self._placement = Placement(config)
        fixed = nnx.to_pure_dict(nnx.state(network, nnx.Not(nnx.Param)))
        arrays = self._placement.replicate({"state": initial_state(network, task), "fixed": fixed})
        rows, self._bent = [], None
        if is_resumed:
            record = checkpoints.read_record()
            arrays, rows, self._bent = checkpoints.read_arrays(arrays), record["metrics"], self._bend(record)
        self._state, self._fixed = arrays["state"], arrays["fixed"]
        self._network = with_weights(network, to_host(self._fixed))
        self.progress = Progress(rows, config, quiet=quiet)
        self._unread: collections.deque[tuple[jax.Array, int]] = collections.deque()  # losses and steps

    def run(self) -> int | None:
        """Train to the run's end, or until a signal comes; then return its number."""
        config, progress = self._config, self.progress
        if progress.rows:
            self._write_results(is_resumed=True)  # a kill may have come between a checkpoint and its prior
            if progress.is_over(progress.rows[-1]["seconds"]):
                progress.close()
                return None
        step = Step(self._task, self._network, self._placement.replicated, self._bent)
        steps, processes = range(progress.step, last_step(config)), data_processes(config)
        examples = self._placement.local_examples(config.batch_size)
        local_batch = functools.partial(self._task.local_batch, examples=examples)
        with closing(progress), in_processes(local_batch, processes) as make:

            def batch_for(number: int) -> PyTree:
                return self._placement.divide(make(number), config.batch_size)

            with host_threads() as threads:
                compiling = self._compile_ahead(step, batch_for, steps, threads)
                if not progress.rows:
                    self._report()
                list(compiling)
            batches = prefetched(batch_for, steps, threads=processes or config.compute.data_threads)
            with _deferred_signals() as signals, closing(batches):
                return self._take_steps(step, batches, signals)

    def _compile_ahead(
        self, step: Step, batch_for: Callable[[int], PyTree], steps: range, threads: Executor
    ) -> Iterable[object]:
        """Each kind of scan at the same time. Several processes must compile in one order, so they wait."""
        numbers, lock = self._task.one_of_each_kind(steps) * (jax.process_count() == 1), threading.Lock()

        def compile_for(number: int) -> None:
            batch = batch_for(number)
            with lock:  # tracing is Python, and in turn the first program can start to compile sooner
                programs = step.lowered(self._state, batch)
            for program in programs[: 2 if number == numbers[0] else 1]:
                program.compile()

        return threads.map(compile_for, numbers)

    def _take_steps(self, step: Callable, batches: Iterator[PyTree], signals: list[int]) -> int | None:
        report, progress = self._config.report, self.progress
        saved_at, (seconds,) = time.monotonic(), any_process(progress.seconds)
        while True:
            asked_at = time.monotonic()
            batch = next(batches)
            waited = time.monotonic() - asked_at
            self._state, loss = step(self._state, batch, seconds)
            self._unread.append((loss, progress.step + 1))
            progress.advance(waited=waited)
            self._read_losses(_STEPS_UNDER_WAY)
            is_due = time.monotonic() - saved_at >= report.checkpoint_seconds
            must_stop, must_save, seconds = any_process(bool(signals), is_due, progress.seconds)
            if must_stop or must_save or progress.is_over(seconds):
                self._save()
                saved_at = time.monotonic()
            elif progress.step % report.every_steps == 0:
                self._report()
            if progress.is_over(seconds):
                return None
            if must_stop:
                return signals[0] if signals else int(signal.SIGTERM)

    def _read_losses(self, unread: int = 0) -> None:
        """Reading the newest would leave the devices idle while the host starts the next step."""
        while len(self._unread) > unread:
            loss, step = self._unread.popleft()
            self._check(math.isfinite(loss), "the loss is not finite", step)
            self.progress.losses.append(float(loss))
            if step == 1:
                self.progress.rows[0]["loss"] = float(f"{loss:.6g}")

    def _bend(self, record: dict[str, Any]) -> Bend | None:
        """A change of the run's length bends the learning rate's schedule."""
        bend = Bend(*record["bend"]) if record.get("bend") else None
        last, before = record["metrics"][-1], copy.deepcopy(self._config)
        before.steps, before.minutes = record["recipe"]["steps"], record["recipe"].get("minutes", 0.0)
        then, now = (
            float(learning_rate_at(last["step"] - 1, recipe, bend, last["seconds"]))
            for recipe in (before, self._config)
        )
        return bend if then == now else Bend(last["step"], then)

    def _check(self, is_sound: bool, sign: str, step: int) -> None:
        if is_sound:
            return
        last = self._checkpoints.latest_step
        kept = "Nothing was saved" if last is None else f"The checkpoint and prior of step {last} are kept"
        raise InputError(
            f"Training diverged: {sign} at step {step}. {kept}. Start a new "
            f"run with a lower optimizer.learning_rate{'' if last is None else ' and that prior as --init'}."
        )

    def _averaged_network(self) -> PyTree:
        return with_weights(self._network, jax.device_put(to_host(self._state.average)))

    def _report(self) -> None:
        self._read_losses()
        validates = self._is_first and len(self._task.source.split.validation)
        loss = self._task.validation_loss(self._averaged_network()) if validates else None
        self.progress.add_row(loss)
        if self._is_first:
            self._folder.write_metrics(self.progress.rows)
        first, now = (
            max(row["loss"] or 0, row["validation_loss"] or 0)
            for row in (self.progress.rows[0], self.progress.rows[-1])
        )
        (has_grown,) = any_process(bool(first) and not now <= _MOST_GROWTH * first)
        self._check(not has_grown, f"the loss has grown from {first:.3g} to {now:.3g}", self.progress.step)

    def _save(self) -> None:
        self._read_losses()
        # A step's loss is from before its update, so it does not vouch for the new weights.
        largest = np.max([np.abs(leaf).max() for leaf in jax.tree.leaves(to_host(self._state))])
        self._check(np.isfinite(largest), "the weights are not finite", self.progress.step)
        self._report()
        record = {
            "recipe": plain_recipe(self._config),
            "init": self._init and self._init.digest,
            "images": self._task.source.digest,
            "held_out": self._task.source.split.validation.tolist(),
            "bend": self._bent,
            "metrics": self.progress.rows,
        }
        self._checkpoints.save(self.progress.step, {"state": self._state, "fixed": self._fixed}, record)
        self._write_results()

    def _write_results(self, *, is_resumed: bool = False) -> None:
        if not self._is_first:
            return
        rows, task = self.progress.rows, self._task
        card = model_card(self._config, task.source.split, self._init, rows[-1]) | {"seen": task.source.seen}
        written = None
        with suppress(InputError):
            written = load_prior(self._folder.result) if is_resumed else None
        if written is None or written.card.get("steps_done", 0) < card["steps_done"]:
            task.write_result(
                self._averaged_network(), card, self._init and self._init.guide, self._folder.result
            )
        elif (
            written.card["steps_done"] == card["steps_done"]
        ):  # it may have had a last stage, and been scored
            save_prior(written.described(card=written.card | card), self._folder.result)
        self._folder.write_metrics(rows)
        self._folder.draw_losses(rows)
