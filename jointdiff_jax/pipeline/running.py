"""Plan, solve and collect: slices on their own, or frames at one position, window by window."""

import ctypes
import dataclasses
import functools
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.pipeline.conclude.collecting import collect
from jointdiff_jax.pipeline.conclude.judging import doubt_about_coils
from jointdiff_jax.pipeline.methods import METHODS
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.frames import Position, stacked, windows
from jointdiff_jax.pipeline.prepare.inputs import Slices
from jointdiff_jax.pipeline.prepare.planning import Choices, Plan, plan_slices
from jointdiff_jax.pipeline.result import Part, Reconstruction, selected
from jointdiff_jax.pipeline.solving import solve
from jointdiff_jax.pipeline.stages import SliceResult
from jointdiff_jax.samplers.series import HELD_SERIES, SERIES, SeriesSettings

Progress = Callable[[float], object]


def _solving(
    options: Options, progress: Progress | None
) -> Callable[..., Iterator[tuple[int, int, SliceResult]]]:
    return functools.partial(
        solve,
        network=options.network,
        completes=not options.is_bare,
        seed=options.seed,
        samples=options.samples,
        progress=progress,
    )


def _record(
    options: Options, slices: Slices, noise: ArrayLike | None, *, shared_coils: bool
) -> dict[str, object]:
    whitened, calibration = noise is not None and not options.is_bare, slices.calibration is not None
    return options.record(whitened=whitened, calibration=calibration, shared_coils=shared_coils)


def run_slices(
    slices: Slices, noise: ArrayLike | None, options: Options, progress: Progress | None
) -> Reconstruction:
    with jax.enable_x64(False):  # the samplers are written for float32, whatever the user's program has set
        plans = list(plan_slices(slices, Choices.of(options, noise, slices.kspace.shape[1])))
        results = _solving(options, progress)(METHODS[options.method].sampler, plans, slices.shape)
        record = _record(options, slices, noise, shared_coils=False)
        return collect(plans, results, slices.shape, options, record=record)


class _Frames:
    """Positions with equally many frames, which go through the devices side by side."""

    def __init__(
        self,
        read: Callable[[Sequence[int]], Slices],
        groups: Sequence[Sequence[int]],
        noise: ArrayLike | None,
        options: Options,
        *,
        shares_coils: bool,
    ) -> None:
        self._read, self._groups, self._noise, self._options = read, groups, noise, options
        self._shares_coils = shares_coils and options.method == "fast"
        self._positions: list[Position] = []
        self._references: dict[int, np.ndarray] = {}
        self._held: list[PyTree] = [None] * len(groups)
        self._held_doubts: list[str] = []

    def run(self, window: slice, progress: Progress | None) -> Reconstruction:
        """The window's frames of the first position, then those of the second, and so on."""
        options, parts = self._options, [self._read(frames[window]) for frames in self._groups]
        (size, coils), shape = parts[0].kspace.shape[:2], parts[0].shape
        choices, solving = Choices.of(options, self._noise, coils), _solving(options, progress)
        if self._shares_coils:
            self._positions = self._positions or [
                Position.of(part, self._read, frames, choices)
                for part, frames in zip(parts, self._groups, strict=True)
            ]
            by_position = [own.plan(part) for own, part in zip(self._positions, parts, strict=True)]
            plans = list(itertools.chain(*by_position))
            units = [
                own[0]._replace(
                    data=stacked(own)._replace(coils=held),
                    settings=SeriesSettings(**dataclasses.asdict(own[0].settings), coupled=options.series),
                )
                for own, held in zip(by_position, self._held, strict=True)
            ]
            sampler = SERIES if self._held[0] is None else HELD_SERIES
            results = self._by_frame(solving(sampler, units, shape), size)
        else:
            plans = [plan for part in parts for plan in plan_slices(part, choices)]
            results = solving(METHODS[options.method].sampler, plans, shape)
        record = _record(options, parts[0], self._noise, shared_coils=self._shares_coils)
        positions = [index // size for index in range(len(plans))]
        result = collect(
            plans, results, shape, options, record=record, positions=positions, references=self._references
        )
        return self._with_shared_doubts(result, by_position) if self._shares_coils else result

    def _with_shared_doubts(self, result: Reconstruction, by_position: list[list[Plan]]) -> Reconstruction:
        """A doubt about the coils marks its whole window, and one from the first window every later one."""
        causes = np.array(result.poor_fit_cause).reshape(len(by_position), -1)
        doubts = list(map(doubt_about_coils, by_position, causes))
        self._held_doubts = self._held_doubts or doubts
        for own, doubt, held in zip(causes, doubts, self._held_doubts, strict=True):
            own[own == ""] = doubt or held
        return dataclasses.replace(result, poor_fit=causes.ravel() != "", poor_fit_cause=causes.ravel())

    def _by_frame(
        self, results: Iterator[tuple[int, int, SliceResult]], size: int
    ) -> Iterator[tuple[int, int, SliceResult]]:
        for sample, position, result in results:
            if self._held[position] is None:
                self._held[position] = result.coils
            for frame in range(size):
                yield sample, position * size + frame, result._replace(coils=None).at(frame)


def run_frames(
    read: Callable[[Sequence[int]], Slices],
    groups: Sequence[Sequence[int]],
    noise: ArrayLike | None,
    options: Options,
    progress: Progress | None,
    *,
    shares_coils: bool = True,
) -> Iterator[Part]:
    """Each of `groups` has the places of one position's frames, which `read` takes; all are equally long."""
    runner = _Frames(read, groups, noise, options, shares_coils=shares_coils)
    spans, done = windows(len(groups[0])), 0

    def report(number: int, share: float) -> None:
        if progress is not None:
            progress((number + share) / len(spans))

    for number, window in enumerate(spans):
        with jax.enable_x64(False):
            result = runner.run(window, functools.partial(report, number))
        size, repeated, done = window.stop - window.start, done - window.start, window.stop
        for position, frames in enumerate(groups):
            yield (
                frames[window][repeated:],
                selected(result, slice(position * size + repeated, (position + 1) * size)),
            )
        del result
        _trim_heap()


def _trim_heap() -> None:
    """Give freed memory back: glibc keeps the holes that each window leaves, and the process would grow."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
