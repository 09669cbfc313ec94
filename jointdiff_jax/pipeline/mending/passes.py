"""Mend a flawed window: estimate the flaws from a reconstruction, take them out, and reconstruct again."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.control_flow import chosen, only_if, varying_like
from jointdiff_jax.physics.fourier import centred_fft
from jointdiff_jax.physics.model import quantile, rss, unit_rss
from jointdiff_jax.pipeline.finish.outcome import Outcome, Signs
from jointdiff_jax.pipeline.mending.lines import LineErrors, estimate
from jointdiff_jax.pipeline.problem import Frame, Window
from jointdiff_jax.pipeline.stages import to_virtual
from jointdiff_jax.samplers.method import over_frames

_MOST_PASSES, _PASSES_FOR_LINES = 4, 2
_COIL_CHANGE = {False: 0.1, True: 0.01}  # without and with a reference scan or given maps
_SETTLED_GHOST = 0.03
_BETTER_FIT = 0.99  # fitting the lines of a sound scan lowers its residual by far less


class Flaws(NamedTuple):
    """Of one frame."""

    spikes: jax.Array  # (row, column)
    lines: tuple[LineErrors, LineErrors]  # for lines that follow each other along rows, and along columns
    axis: jax.Array  # (): which of the two the scan has
    passes: jax.Array  # (): how often its lines were estimated since its ghost settled


def _no_flaws(window: Window, frame: Frame, signs: Signs) -> Flaws:
    """But for a ghost that the scan's sparsity suggests."""
    has_ghost = frame.statistics["ghost"] > 0
    axis = (
        window.line_axes[0]
        if len(window.line_axes) == 1
        else jnp.where(has_ghost, frame.ghost_axis, signs.axis)
    )
    rows, columns = (
        LineErrors.none(size)._replace(ghost=frame.ghost * has_ghost * (axis == along))
        for along, size in enumerate(frame.operator.shape)
    )
    return Flaws(jnp.zeros_like(signs.spikes), (rows, columns), jnp.int32(axis), jnp.int32(0))


def _mended(
    window: Window, frame: Frame, flaws: Flaws, coil_images: jax.Array
) -> tuple[Frame, jax.Array, dict]:
    """The frame without its flaws, the samples that were dropped, and numbers for the user."""
    kspace, mask, dropped = jnp.asarray(frame.kspace) * ~flaws.spikes, frame.operator.mask, flaws.spikes
    report = {"dropped_lines": jnp.zeros(()), "spikes": flaws.spikes.sum().astype(jnp.float32)}
    turns, ghost = jnp.zeros(2), frame.ghost * (frame.statistics["ghost"] == 0)
    for axis in window.line_axes:
        errors, is_measured = flaws.lines[axis], mask.any(1 - axis)
        kspace = errors.undone(kspace.swapaxes(2, 1 + axis)).swapaxes(2, 1 + axis)
        outliers = errors.outliers(is_measured)
        dropped |= jnp.expand_dims(outliers, 1 - axis) & mask
        report["dropped_lines"] += outliers.sum()
        turns, ghost = turns + errors.sizes(is_measured & ~outliers), ghost + errors.ghost
    report |= dict(
        zip(("line_phase", "line_shift", "ghost_phase", "ghost_delay"), [*turns, *ghost], strict=True)
    )
    kept, filled = mask & ~dropped, frame.filled
    if filled is not None:  # its kernels predicted the centre from the flawed lines
        filled = (
            jnp.broadcast_to(filled[0], mask.shape),
            jnp.where(kept, kspace, filled[0] * centred_fft(coil_images)),
        )
    statistics = frame.statistics | {
        "dropped": dropped.sum() / jnp.maximum(mask.sum(), 1),
        "ghost": jnp.zeros(()),
        "turned": turns[0],
    }
    operator = frame.operator.with_mask(jnp.float32(kept))
    frame = frame._replace(operator=operator, kspace=kspace * kept, statistics=statistics, filled=filled)
    return frame, jnp.roll(dropped, frame.echo_offset, (0, 1)), report


def _improved(
    window: Window, frame: Frame, flaws: Flaws, coil_images: jax.Array, sets: list[jax.Array]
) -> Flaws:
    """With a new estimate of the lines' errors. `sets` are those of the coil maps."""
    largest = jnp.abs(coil_images).max()
    unit = 1 / jnp.maximum(quantile(rss(coil_images / largest), 0.99), 1e-3) / largest
    arrays = [jnp.asarray(frame.kspace) * ~flaws.spikes * unit, coil_images * unit, *sets]
    arrays = [to_virtual(window, array) for array in arrays]

    has_coils = window.reference is not None or window.sensitivities is not None

    def along(axis: int) -> tuple[LineErrors, ...]:
        kspace, images, *maps = (array.swapaxes(2, 1 + axis) for array in arrays)
        trusted = (frame.operator.mask & ~flaws.spikes).swapaxes(1, axis)
        errors = estimate(
            flaws.lines[axis],
            kspace,
            trusted,
            images,
            unit_rss(jnp.stack(maps)),
            frame.operator.margins[axis],
            frame.noise_level * unit,
            _COIL_CHANGE[has_coils],
        )
        return (*flaws.lines[:axis], errors, *flaws.lines[axis + 1 :])

    lines = flaws.lines
    for axis in window.line_axes:
        lines = only_if(flaws.axis == axis, functools.partial(along, axis), lines)
    change = sum(jnp.abs(new.ghost - old.ghost).sum() for new, old in zip(lines, flaws.lines, strict=True))
    return flaws._replace(lines=lines, passes=jnp.where(change > _SETTLED_GHOST, 1, flaws.passes + 1))


def _passes(plain: Outcome, window: Window, again: Callable[[Frame], Outcome]) -> Outcome:
    """Spikes go first, as does a likely ghost. What is done to the lines stays only if the fit is better."""

    def wants_lines(flaws: Flaws, signs: Signs) -> jax.Array:
        is_begun = (flaws.passes > 0) | jnp.stack([errors.ghost for errors in flaws.lines]).any((0, -1))
        return bool(window.line_axes) & (signs.in_lines | is_begun) & (flaws.passes < _PASSES_FOR_LINES)

    def one_frame(number: jax.Array, frame: Frame, flaws: Flaws, signs: Signs, *found: PyTree) -> tuple:
        waits = signs.has_spikes | ((number == 0) & (frame.statistics["ghost"] > 0))
        flaws = flaws._replace(spikes=flaws.spikes | (signs.spikes & signs.has_spikes))
        if window.line_axes:
            improve = functools.partial(_improved, window, frame, flaws, *found)
            flaws = only_if(wants_lines(flaws, signs) & ~waits, improve, flaws)
        return flaws, *_mended(window, frame, flaws, found[0])

    def one_pass(state: tuple) -> tuple:
        number, flaws, last, without_spikes = state
        sets = jax.tree.leaves((last.solution.sensitivities, last.solution.second_sensitivities))
        found = last.signs, last.coil_images, sets
        flaws, frames, dropped, report = over_frames(
            functools.partial(one_frame, number), window.frames, flaws, *found
        )
        outcome = again(frames)
        solution = outcome.solution._replace(
            dropped=dropped, mended=report, zero_filled=plain.solution.zero_filled
        )
        outcome = outcome._replace(solution=solution)
        is_only_spikes = ~(flaws.passes.any() | window.frames.statistics["ghost"].any())
        return varying_like(
            (number + 1, flaws, outcome, chosen(is_only_spikes, outcome, without_spikes)), number
        )

    def goes_on(state: tuple) -> jax.Array:
        number, flaws, last, _ = state
        return (number < _MOST_PASSES) & (last.signs.has_spikes | wants_lines(flaws, last.signs)).any()

    first = jax.vmap(functools.partial(_no_flaws, window))(window.frames, plain.signs)
    _, flaws, last, without_spikes = jax.lax.while_loop(
        goes_on, one_pass, varying_like((0, first, plain, plain), plain.coil_images)
    )
    before, after = (
        (one.solution.statistics["unexplained"] * (flaws.passes > 0)).sum() for one in (without_spikes, last)
    )
    return chosen(after < _BETTER_FIT * before, last, without_spikes)


def mend(plain: Outcome, window: Window, again: Callable[[Frame], Outcome]) -> Outcome:
    """`plain` itself unless it shows a flaw. `again` solves other frames. Mending has no gradient."""
    if not window.mends:
        return plain

    def if_needed() -> Outcome:
        return only_if(plain.signs.any(), functools.partial(_passes, plain, window, again), plain)

    # A prior that is a function may hide its weights, and no gradient must reach them from here.
    converted, inputs = jax.closure_convert(if_needed)
    mended = converted(*jax.lax.stop_gradient(inputs))
    return chosen(mended.solution.is_mended.any() & plain.signs.any(), mended, plain)
