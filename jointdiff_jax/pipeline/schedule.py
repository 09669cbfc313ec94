"""Take a scan through the devices: plan it, and then pack, solve and hand on its windows in batches."""

import collections
import ctypes
import dataclasses
import functools
import itertools
import math
import operator
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from jointdiff_jax.pipeline.device.batches import Batching, batching, bytes_per_frame
from jointdiff_jax.pipeline.device.programs import Programs, as_arguments, programs_for, to_devices
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.frames import Position
from jointdiff_jax.pipeline.prepare.inputs import Slices
from jointdiff_jax.pipeline.prepare.plan import Plan
from jointdiff_jax.pipeline.problem import Carry, Solution
from jointdiff_jax.pipeline.result import Part, Reconstruction
from jointdiff_jax.pipeline.solve.completion import is_worth_refining
from jointdiff_jax.pipeline.solve.error_bar import pool
from jointdiff_jax.pipeline.solve.stages import Controls
from jointdiff_jax.pipeline.solve.whole import error_bar_weights
from jointdiff_jax.pipeline.verdict import STATISTICS
from jointdiff_jax.prior.convolution import without_tiles
from jointdiff_jax.prior.model import Prior

Progress = Callable[[float], object]

_UNDER_WAY = 2  # batches, so that the host's work on one overlaps the devices' on the other
_MOST_THREADS = 32
_BRIEF = 100_000  # pixels in all, for which compiling takes far longer than solving
_MOST_STEPS_PER_UPDATE = 8
_pool = jax.jit(jax.vmap(pool, (0, 0, None)), static_argnums=2)


class _Task(NamedTuple):
    position: Position
    span: range  # the window's frames
    fresh: list[int]  # those of them that no earlier window has


@contextmanager
def host_threads(count: int | None = None) -> Iterator[ThreadPoolExecutor]:
    """One for each core by default. After an error or Ctrl-C, work that has not begun is dropped."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = ThreadPoolExecutor(count or min(cores, _MOST_THREADS))
    try:
        yield threads
    finally:
        threads.shutdown(cancel_futures=True)


def _tasks(position: Position) -> list[_Task]:
    tasks, taken = [], set[int]()
    for span in position.windows:
        tasks.append(_Task(position, span, [frame for frame in span if frame not in taken]))
        taken.update(span)
    return tasks


def _batches(plan: Plan) -> Iterator[tuple[list[_Task], Batching, list[int] | None]]:
    """Leading windows, and then the later ones of the same positions, each with the place of its leader."""
    per_frame = bytes_per_frame(
        plan.slices.coils, plan.canvas, plan.options.network, is_cartesian=plan.slices.is_cartesian
    )
    positions = sorted(map(_tasks, plan.positions), key=lambda tasks: len(tasks[0].span))
    for frames, group in itertools.groupby(positions, key=lambda tasks: len(tasks[0].span)):
        alike, needed = list(group), frames * per_frame
        leading = batching(len(alike), needed)
        chunks = [alike[start : start + leading.size] for start in range(0, len(alike), leading.size)]
        following = batching(max(sum(map(len, chunk)) - len(chunk) for chunk in chunks) or 1, needed)
        for chunk in chunks:
            yield [tasks[0] for tasks in chunk], leading, None
            later = [(task, place) for place, tasks in enumerate(chunk) for task in tasks[1:]]
            for start in range(0, len(later), following.size):
                tasks, leaders = zip(*later[start : start + following.size], strict=True)
                yield list(tasks), following, list(leaders)


def run_batch(
    programs: Programs,
    windows: list[jax.Array],
    controls: Controls,
    options: Options,
    steps: int,
    report: Progress,
) -> tuple[Solution, Carry]:
    """What `vmap(solve)` gives for these windows, a few steps at a time."""
    # Each call pays for fresh scratch memory, so only a lone window, which has no other progress, makes many.
    stride = min(1 + steps // (8 if len(windows[0]) == 1 else 1), _MOST_STEPS_PER_UPDATE)
    samples = []

    def call(stage: Future, run: Any, **numbers: int) -> Any:
        changes: dict[str, Any] = {name: np.int32(value) for name, value in numbers.items()}
        arguments = controls._replace(**changes)
        return jax.block_until_ready(stage.result()(run, windows, jax.tree.leaves(arguments)))

    for sample in range(options.samples):
        run = call(programs.begin, [], sample=sample)
        for first in range(0, steps, stride):
            run = call(
                programs.take_steps,
                run,
                sample=sample,
                first=first,
                stop=(stop := min(first + stride, steps)),
            )
            report((sample + stop / steps) / options.samples)
        solution, kept, carry = jax.device_get(call(programs.finish, run))
        if is_worth_refining(solution.statistics["unexplained"]).any() and programs.refining_finish:
            solution, kept, carry = jax.device_get(call(programs.refining_finish, run))
        samples.append(kept)
        if not sample:
            results = solution, carry
    if not steps:
        report(1.0)
    solution, carry = results
    if options.samples > 1:
        stack = jax.tree.map(lambda *leaves: np.stack(leaves, 1), *samples)
        with jax.enable_x64(False):
            solution = jax.device_get(_pool(solution, stack, error_bar_weights(options, options.network)))
    return solution, carry


def _part(tasks: list[_Task], solution: Solution, record: dict[str, Any]) -> Part:
    """The fresh frames of a batch, whose arrays are (window, frame, ...)."""
    rows = [
        number * len(task.span) + task.span.index(n) for number, task in enumerate(tasks) for n in task.fresh
    ]
    kept = slice(len(rows)) if rows[-1] == len(rows) - 1 else rows  # a slice copies nothing
    solution = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[kept], solution)
    fields: dict[str, Any] = {name: value for name, value in solution._asdict().items() if name != "verdict"}
    columns = np.stack([solution.statistics[name] for name in STATISTICS], -1)
    fields |= {
        "statistics": unstructured_to_structured(columns, names=STATISTICS),
        "echo_offset": solution.echo_offset.astype(int),
        "poor_fit": solution.poor_fit,
        "poor_fit_cause": solution.poor_fit_cause,
    }
    return [task.position.places[n] for task in tasks for n in task.fresh], Reconstruction(
        **fields, settings=record
    )


def solve_scan(
    slices: Slices, positions: Sequence[Sequence[int]], options: Options, progress: Progress | None = None
) -> Generator[Part]:
    """The slices as they are done. Each of `positions` has the places of the frames at one position."""
    network, abandoned, lock = options.network, threading.Event(), threading.Lock()
    done: dict[int, float] = {}

    def report(number: int, frames: int, fraction: float) -> None:
        if abandoned.is_set():
            raise CancelledError
        with lock:
            done[number] = fraction * frames
            if progress is not None:
                progress(min(round(sum(done.values()) / slices.length, 9), 1.0))

    with host_threads() as threads, host_threads(_UNDER_WAY) as runners:
        plan = Plan(slices, positions, options, threads)
        if isinstance(network, Prior) and slices.length * options.samples * math.prod(plan.grid) <= _BRIEF:
            network = dataclasses.replace(network, network=without_tiles(network.network))
        settings, record = options.settings_for(network, plan.step_factor), plan.record()
        controls = functools.cache(
            functools.partial(
                as_arguments, Controls(np.array(options.seed, np.uint32), 0, network, settings, 0, 0)
            )
        )
        pending: collections.deque[tuple[list[_Task], Future]] = collections.deque()
        leading: Future = Future()
        try:
            for number, (tasks, batch, leaders) in enumerate(_batches(plan)):
                windows = list(threads.map(lambda task: plan.pack(task.position, task.span), tasks))
                for place, leader in enumerate(leaders or ()):
                    carry = jax.tree.map(operator.itemgetter(leader), leading.result()[1])
                    windows[place] = windows[place]._replace(carry=carry)
                programs = programs_for(plan.setup, windows[0], controls(batch), batch)
                reporter = functools.partial(report, number, sum(len(task.fresh) for task in tasks))
                arguments = (
                    programs,
                    to_devices(windows, batch, threads),
                    controls(batch),
                    options,
                    settings.steps,
                    reporter,
                )
                pending.append((tasks, runners.submit(run_batch, *arguments)))
                leading = leading if leaders else pending[-1][1]
                del windows, arguments
                if len(pending) > _UNDER_WAY:
                    yield _next_part(pending, record)
            while pending:
                yield _next_part(pending, record)
        finally:
            abandoned.set()  # after Ctrl-C or an error, the other batches stop at their next report


def _next_part(pending: collections.deque[tuple[list[_Task], Future]], record: dict[str, Any]) -> Part:
    tasks, future = pending.popleft()
    part = _part(tasks, future.result()[0], record)
    # glibc keeps the holes that each window of frames leaves, and the process would grow.
    if (
        len(tasks[0].span) > 1
        and sys.platform == "linux"
        and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None))
    ):
        trim(0)
    return part
