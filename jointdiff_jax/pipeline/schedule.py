"""Take a scan through the devices: plan it, and then pack, solve and hand on its windows in batches."""

import collections
import ctypes
import dataclasses
import functools
import itertools
import math
import operator
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence, Set
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from jointdiff_jax.errors import is_out_of_memory
from jointdiff_jax.launch import core_count
from jointdiff_jax.pipeline.batches import Batching, batching, bytes_per_frame
from jointdiff_jax.pipeline.compiled import Compiled, Programs, as_arguments, jax_configuration, programs_for
from jointdiff_jax.pipeline.driver import drive
from jointdiff_jax.pipeline.options import Network, Options
from jointdiff_jax.pipeline.prepare.frames import Position
from jointdiff_jax.pipeline.prepare.inputs import Slices
from jointdiff_jax.pipeline.prepare.plan import Plan
from jointdiff_jax.pipeline.problem import MENDED, Carry, Solution, Window
from jointdiff_jax.pipeline.result import Part, Reconstruction
from jointdiff_jax.pipeline.verdict import STATISTICS
from jointdiff_jax.prior.convolution import without_tiles
from jointdiff_jax.prior.model import Prior

Progress = Callable[[float], object]

_UNDER_WAY = 2  # batches, so that the host's work on one overlaps the devices' on the other
_MOST_THREADS = 32
_BRIEF = 100_000  # pixels in all, for which compiling takes far longer than solving


class _Task(NamedTuple):
    position: Position
    span: range  # the window's frames
    fresh: list[int]  # those of them that no earlier window has

    @property
    def results(self) -> dict[int, int]:
        """For each new frame among the window's results, its place in the scan."""
        solved = {self.span.index(n): self.position.places[n] for n in self.fresh}
        return dict(enumerate(self.position.frames)) or solved


@contextmanager
def host_threads(count: int | None = None) -> Iterator[ThreadPoolExecutor]:
    """One for each core by default. After an error or Ctrl-C, work that has not begun is dropped."""
    threads = ThreadPoolExecutor(count or min(core_count(), _MOST_THREADS))
    try:
        yield threads
    finally:
        threads.shutdown(cancel_futures=True)


def _tasks(position: Position, are_coupled: bool) -> list[_Task]:
    tasks, taken = [], set[int]()
    for span in position.windows(are_coupled=are_coupled):
        tasks.append(_Task(position, span, [frame for frame in span if frame not in taken]))
        taken.update(span)
    return tasks


def _batches(plan: Plan, wanted: list[Position]) -> Iterator[tuple[list[_Task], Batching, list[int]]]:
    """Leading windows, and then the later ones of the same positions, each with the place of its leader."""
    slices, network = plan.slices, plan.options.network
    per_frame = bytes_per_frame(slices.coils, plan.canvas, network, is_cartesian=slices.is_cartesian)

    def lengths(tasks: list[_Task]) -> tuple[int, int]:
        return len(tasks[0].span), len(tasks[-1].span)

    positions = sorted((_tasks(position, plan.options.series) for position in wanted), key=lengths)
    for (frames, later_frames), group in itertools.groupby(positions, key=lengths):
        leading = batching(len(alike := list(group)), frames * per_frame)
        chunks = [alike[start : start + leading.size] for start in range(0, len(alike), leading.size)]
        most_later = max(sum(map(len, chunk)) - len(chunk) for chunk in chunks)
        following = batching(most_later or 1, later_frames * per_frame)
        for chunk in chunks:
            yield [tasks[0] for tasks in chunk], leading, []
            later = [(task, place) for place, tasks in enumerate(chunk) for task in tasks[1:]]
            for start in range(0, len(later), following.size):
                tasks, leaders = zip(*later[start : start + following.size], strict=True)
                yield list(tasks), following, list(leaders)


class _Solver:
    """Solves batches. Once one has run out of memory, it and all like it go in smaller ones."""

    def __init__(self, plan: Plan, network: Network, threads: ThreadPoolExecutor) -> None:
        self._plan, self._threads, self._too_large = plan, threads, set[Batching]()
        self._arguments_for = functools.cache(functools.partial(as_arguments, plan.method, network))
        self._configuration = jax_configuration()

    def programs(self, window: Window, batch: Batching) -> Programs:
        return programs_for(window, self._arguments_for(batch), batch, self._configuration)

    def __call__(
        self, windows: list[Window], batch: Batching, is_leading: bool, report: Progress
    ) -> tuple[Solution, Carry | None]:
        """On the host, and perhaps with repeats at the end. Only a leader's `Carry` is needed."""
        smaller = batch.smaller()
        if batch not in self._too_large:
            try:
                programs, leaves = self.programs(windows[0], batch), batch.to_devices(windows, self._threads)
                stages = Compiled(programs, leaves, self._arguments_for(batch), self._plan, report)
                solution, carry = drive(stages, self._plan.options.runs)
                return jax.device_get((solution, carry if is_leading else None))
            except Exception as error:
                if smaller is None or not is_out_of_memory(error):
                    raise
                self._too_large.add(batch)
        assert smaller is not None
        starts, parts = range(0, len(windows), smaller.size), list[Any]()

        def report_part(fraction: float) -> None:
            report((len(parts) + fraction) / len(starts))

        for start in starts:
            parts.append(self(windows[start : start + smaller.size], smaller, is_leading, report_part))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _part(tasks: list[_Task], solving: Future, record: dict[str, Any]) -> Part:
    """The fresh frames of a batch, whose arrays are (window, frame, ...)."""
    frames = (solution := solving.result()[0]).image.shape[1]
    # glibc keeps the holes that each window of frames leaves, and the process would grow.
    if frames > 1 and sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
    rows = [place * frames + row for place, task in enumerate(tasks) for row in task.results]
    kept = slice(len(rows)) if rows[-1] == len(rows) - 1 else rows  # a slice copies nothing
    solution = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[kept], solution)
    fields: dict[str, Any] = {
        name: value for name, value in solution._asdict().items() if name not in ("verdict", "coefficients")
    }
    for field, names in (("statistics", STATISTICS), ("mended", MENDED)):
        fields[field] = unstructured_to_structured(
            np.stack([fields[field][n] for n in names], -1), names=names
        )
    fields |= {
        "echo_offset": solution.echo_offset.astype(int),
        "poor_fit": solution.poor_fit,
        "poor_fit_cause": solution.poor_fit_cause,
    }
    places = [place for task in tasks for place in task.results.values()]
    return places, Reconstruction(**fields, settings=record)


def solve_scan(
    slices: Slices,
    positions: Sequence[Sequence[int]],
    options: Options,
    progress: Progress | None = None,
    finished: Set[int] = frozenset(),
) -> Generator[Part]:
    """The slices as they are done. Each of `positions` has the places of the frames at one position.

    A position whose places are all `finished` is left out. It is still planned for, so no other changes.
    """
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
        wanted = [at for at in plan.positions if not finished >= set(at.frames or at.places)]
        done[-1] = slices.length - sum(len(at.frames or at.places) for at in wanted)
        is_brief = slices.length * options.runs * math.prod(plan.grid) <= _BRIEF
        if is_brief and isinstance(network, Prior):
            network = dataclasses.replace(network, network=without_tiles(network.network))
        solver = _Solver(plan, network, threads)

        def start(
            tasks: list[_Task], batch: Batching, carries: list[Carry | None], report: Progress
        ) -> Future:
            packed = threads.map(lambda task: plan.pack(task.position, task.span), tasks)
            windows = [
                dataclasses.replace(window, carry=carry)
                for window, carry in zip(packed, carries, strict=True)
            ]
            solver.programs(windows[0], batch)  # traced here, under the contexts that the user has entered
            leads = carries[0] is None and any(len(task.position.places) > len(task.span) for task in tasks)
            return runners.submit(solver, windows, batch, leads, report)

        pending: collections.deque[tuple[list[_Task], Future]] = collections.deque()
        leading: Future = Future()
        try:
            for number, (tasks, batch, leaders) in enumerate(_batches(plan, wanted)):
                carries = [jax.tree.map(operator.itemgetter(at), leading.result()[1]) for at in leaders]
                reporter = functools.partial(report, number, sum(len(task.results) for task in tasks))
                batch = batch._replace(is_brief=is_brief)
                pending.append((tasks, start(tasks, batch, carries or [None] * len(tasks), reporter)))
                leading = leading if leaders else pending[-1][1]
                if len(pending) > _UNDER_WAY:
                    yield _part(*pending.popleft(), plan.record)
            while pending:
                yield _part(*pending.popleft(), plan.record)
        finally:
            abandoned.set()  # after Ctrl-C or an error, the other batches stop at their next report
