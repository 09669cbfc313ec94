"""What is decided once for all frames at one position. A slice is a position with one frame."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.pipeline.prepare.corrections import find_delays
from jointdiff_jax.pipeline.prepare.inputs import MOST_IMAGES, Slice, Slices, fully_sampled_centre
from jointdiff_jax.pipeline.prepare.models import anchored
from jointdiff_jax.pipeline.prepare.survey import Survey

LONGEST_WINDOW = MOST_IMAGES
_LONGEST_UNCOUPLED = 5  # under coils that are known. Several windows are under way at once, and take memory.
_REFERENCE_SIDE, _DELAY_PROBES = 32, 7
_LEAST_SPREAD = 0.03  # of the repeats in time, as a share of the series, for their slope to count
_BRIGHT_ENOUGH = 0.25  # of the brightest frame, for a frame to lead


class SelfReference(NamedTuple):
    """What stands in for a reference scan when frames have no centre of their own."""

    calibration: np.ndarray | None = None  # (coil, row, column)
    mean_error: float = 0.0  # the relative standard error of a mean over time
    unrepeated: float = 0.0  # the share of its central samples that were measured only once


class Position(NamedTuple):
    places: Sequence[int]  # of its frames among the slices
    surveys: list[Survey]
    lead: int  # the first bright frame: its window finds the coils, and it sets their phase
    pilot: Survey | None = None  # if the frames share their coils, it decides their compression and margins
    reference: SelfReference = SelfReference()
    frames: Sequence[int] = ()  # under a basis, the places of all that follow from those that are solved for

    def windows(self, *, are_coupled: bool = True) -> list[range]:
        """The frames that are solved together, with the lead's window first."""
        count, longest = len(self.places), 1 if self.pilot is None else LONGEST_WINDOW
        leading = next(span for span in windows(count, longest) if self.lead in span)
        later = windows(count, longest if are_coupled else min(longest, _LONGEST_UNCOUPLED))
        return [leading, *(span for span in later if span[0] not in leading or span[-1] not in leading)]


def windows(count: int, longest: int) -> list[range]:
    """Equally long, so that one program serves them; the last may therefore repeat a few frames."""
    size = -(-count // -(-count // longest))
    return [range(start := min(at, count - size), start + size) for at in range(0, count, size)]


def _centre(kspace: np.ndarray) -> np.ndarray | None:
    block = kspace[None, :, *central_block(kspace.shape[1:], (_REFERENCE_SIDE,) * 2)]
    centre = fully_sampled_centre(block, (kspace.shape[1], kspace.shape[2]))
    return None if centre is None else centre[0]


def self_reference(
    read: Callable[[int], Slice], places: Sequence[int], lead: int = 0
) -> tuple[Slice, SelfReference]:
    """The first frame from `lead` on whose centre can serve as a reference, or else the mean over time.

    Each line of that mean comes from other frames, so whatever changes leaves ghosts in it. Tapered weights
    cancel those of a slow change, and a straight line through each sample's repeats takes it to mid-time.
    """
    total: np.ndarray = np.zeros(())
    weights = squared_weights = power = visits = times = squared_times = timed = total
    for number in [*range(lead, len(places)), *range(lead)]:
        frame = read(places[number])
        if (calibration := _centre(frame.kspace)) is not None:
            return frame, SelfReference(calibration)
        time, kspace = (number + 0.5) / len(places) - 0.5, frame.kspace.astype(complex)
        weight, mask = np.cos(np.pi * time) ** 2, np.asarray(kspace.any(0))
        total, power = total + weight * kspace, power + weight * np.abs(kspace) ** 2
        weights, squared_weights = weights + weight * mask, squared_weights + weight**2 * mask
        times, squared_times = times + weight * time * mask, squared_times + weight * time**2 * mask
        visits, timed = visits + mask, timed + weight * time * kspace
    weights = np.maximum(weights, 1e-30)
    mean, centre = total / weights, central_block(mask.shape, (_REFERENCE_SIDE // 2,) * 2)
    variance = np.maximum(power / weights - np.abs(mean) ** 2, 0) * squared_weights / weights**2
    error = np.sqrt(variance[..., *centre].sum() / (np.sum(np.abs(mean[..., *centre]) ** 2) or 1))
    unrepeated = np.count_nonzero(visits[centre] == 1) / (np.count_nonzero(visits[centre]) or 1)
    times = times / weights
    mean -= times * (timed / weights - times * mean) / (squared_times / weights - times**2 + _LEAST_SPREAD**2)
    return Slice(mean.astype(np.complex64)), SelfReference(_centre(mean), error, unrepeated)


def read_frame(slices: Slices, place: int, reference: SelfReference) -> Slice:
    frame = slices.read(place)
    return frame if reference.calibration is None else frame._replace(calibration=reference.calibration)


def _with_shots_of(pilot: Slice, frames: Iterable[Slice]) -> Slice:
    """The frames' shots together, which show more, unless all have the same."""
    kspaces, shots, *_ = zip(*frames, strict=True)
    if all((other == shots[0]).all() for other in shots):
        return pilot
    return pilot._replace(kspace=np.concatenate(kspaces, 1), trajectory=np.concatenate(shots))


def common_delays(slices: Slices, positions: Sequence[Sequence[int]]) -> tuple[float, ...] | None:
    """The gradient delays of a stack, or of frames with different shots: the median over bright positions."""
    found = []
    for number in np.unique(((np.arange(_DELAY_PROBES) + 0.5) * len(positions) / _DELAY_PROBES).astype(int)):
        if (first := slices.read(positions[number][0])).trajectory is None:
            return None
        probe = _with_shots_of(first, map(slices.read, positions[number][:LONGEST_WINDOW]))
        if probe is first and not slices.is_volume:
            return None
        if np.isfinite(peak := np.abs(probe.kspace).max()):
            found.append((peak, *find_delays(probe.kspace, np.asarray(probe.trajectory))))
    table = np.array(found or [(0.0,) * 4])
    return tuple(np.median(table[table[:, 0] >= _BRIGHT_ENOUGH * table[:, 0].max(), 1:], axis=0).tolist())


def survey_position(
    slices: Slices, survey: Callable[..., Survey], shares_coils: bool, places: Sequence[int]
) -> Position:
    if slices.bands or slices.basis is not None:
        solved = places if slices.basis is None else [places[n] for n in anchored(slices.basis)[0]]
        surveys = [survey(slices.read(place)) for place in solved]
        rows, columns = np.any([found.touches for found in surveys], 0).tolist()
        pilot = surveys[0]._replace(touches=(rows, columns))
        return Position(solved, surveys, 0, pilot, frames=() if slices.bands else places)
    shares_coils = shares_coils and len(places) > 1
    surveys = [survey(slices.read(place), is_pilot=not shares_coils) for place in places]
    peaks = np.array([found.peak for found in surveys])
    position = Position(places, surveys, int(np.argmax(peaks >= _BRIGHT_ENOUGH * peaks.max())))
    if not shares_coils:
        return position
    first, reference = slices.read(places[int(peaks.argmax())]), SelfReference()
    if first.trajectory is not None:
        window = position._replace(pilot=surveys[0]).windows()[0]
        first = _with_shots_of(first, (slices.read(places[n]) for n in window))
    if all(found.has_centre for found in surveys):
        return position._replace(pilot=survey(first))
    if first.calibration is None:
        first, reference = self_reference(slices.read, places, position.lead)
    chosen = survey(first)
    frames = (read_frame(slices, place, reference) for place in places)
    surveys = [survey(frame, is_pilot=False, echo_offset=chosen.echo_offset) for frame in frames]
    return Position(places, surveys, position.lead, chosen, reference)
