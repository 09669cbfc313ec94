"""Choose one set of shapes for a whole scan, so that one program serves it, and pack its windows to fit."""

import dataclasses
import functools
import statistics
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.operator import Operator
from jointdiff_jax.pipeline.batches import stacked
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.coils import COIL_COUNTS, compression, enough_coils, whitening
from jointdiff_jax.pipeline.prepare.frames import Position, common_delays, read_frame, survey_position
from jointdiff_jax.pipeline.prepare.inputs import Slice, Slices
from jointdiff_jax.pipeline.prepare.reference import moved_back, with_centre
from jointdiff_jax.pipeline.prepare.survey import Survey, centred, mask_of, operator_along, survey
from jointdiff_jax.pipeline.problem import Frame, Problem, Window
from jointdiff_jax.samplers.method import Method

_FIXED_VIRTUAL_COILS = 16
Places = Sequence[Sequence[int]]  # for each position, those of its frames among the slices
_MARGINS = ("row_margin", "column_margin")


def _virtual_coils(options: Options, coils: int) -> int | None:
    """None if the scan decides. Only a method that adapts gains enough from a program for each number."""
    if options.virtual_coils and options.asked.iterates:
        return min(options.virtual_coils, coils)
    if options.is_bare or coils <= COIL_COUNTS[0]:
        return coils
    return None if options.is_fast else min(_FIXED_VIRTUAL_COILS, coils)


class Plan:
    """Made by reading each slice once. `pack` reads it again, so that a scan need not fit in memory."""

    def __init__(self, slices: Slices, groups: Places, options: Options, threads: Executor) -> None:
        self.slices, self.options, method = slices, options, options.asked
        if method.is_supervised and not slices.is_cartesian:
            raise InputError("The method varnet needs a Cartesian scan, and this is none. Use fast.")
        if slices.has_sensitivities and not options.is_fast:
            raise InputError(f"Only the method fast takes sensitivities, not {options.name}. Use fast.")
        self._is_whitened = slices.noise is not None and not options.is_bare
        self._white = whitening(slices.noise if self._is_whitened else None, slices.coils)
        coils = _virtual_coils(options, slices.coils)
        white = None if coils == slices.coils else self._white
        delays = common_delays(slices, groups) if options.finds_delays and not slices.is_cartesian else None
        look = functools.partial(
            survey, shape=slices.shape, options=options, white=white, delays=delays, epi_axis=slices.epi_axis
        )
        at_position = functools.partial(survey_position, slices, look, options.frames_share_coils)
        self.positions = list(threads.map(at_position, groups))
        if slices.is_volume:  # the leading frame sets the phase, which must not jump from slice to slice
            lead = statistics.mode(position.lead for position in self.positions)
            self.positions = [at._replace(lead=min(lead, len(at.places) - 1)) for at in self.positions]
        frames = [found for position in self.positions for found in position.surveys]
        pilots = [found for at in self.positions for found in ([at.pilot] if at.pilot else at.surveys)]

        self._coils = coils or enough_coils([found.components for found in pilots if found.components])
        self._situation = options.situation(slices.is_cartesian, max(found.step_factor for found in pilots))
        self._has_reference = any(found.uses_reference for found in frames)
        self._choose_room(np.any([found.touches for found in pilots], 0))
        # A mask of whole lines as (1, column) or (row, 1) halves the cost of its operator.
        rows, columns = np.any([found.mask_varies for found in frames], 0)
        self._mask_part = np.s_[:, : None if rows else 1, : None if columns or not rows else 1]
        if not (options.is_fast or method.is_supervised):  # one program for every mask
            self._mask_part = np.s_[:, :, :]
        self.lattice = statistics.mode([found.lattice for found in frames if found.lattice] or [None])
        has_lines = options.is_fast and slices.is_cartesian
        axes = {0, 1}.intersection(*(found.line_axes for found in frames))
        # A line is judged by what the coils predict for it.
        self.mends, self._line_axes = (
            has_lines and options.mends,
            tuple(sorted(axes)) * (has_lines and self._coils > 1),
        )

    def _choose_room(self, touches: np.ndarray) -> None:
        """For anatomy that reaches the edges: on the grid it folds, and off it, it would streak."""
        sizes = np.array(self.slices.shape)
        shares = [
            getattr(self.options.asked, name) * 1.0 if self.options.is_fast else 0.0 for name in _MARGINS
        ]
        self._chosen_margins = [name in self._situation.chosen for name in _MARGINS]
        margins = np.multiply(shares, touches | self._chosen_margins) * self.slices.is_cartesian
        grid = sizes if self.slices.is_cartesian else np.where(touches, 32 * -(-3 * sizes // 64), sizes)
        canvas = (grid * (1 + 2 * margins)).astype(int)
        self._margins, self.grid, self.canvas = (tuple(pair.tolist()) for pair in (margins, grid, canvas))

    def _frame(self, piece: Slice, found: Survey, pilot: Survey, position: Position) -> Frame:
        kspace = found.ghost.removed(centred(piece.kspace, found.echo_offset))
        support, filled = self.slices.support, None
        if piece.probed is not None:
            weights = piece.probed.operator.weights * mask_of(kspace)
            fourier: Operator = dataclasses.replace(piece.probed.operator, weights=weights)
        elif piece.trajectory is not None:
            fourier = operator_along(piece.trajectory, found.gradient_delays, self.grid)
        else:
            fourier = CartesianFourier(self._mask(kspace))
        if self._has_reference:
            known = with_centre(kspace, mask_of(kspace), piece.calibration)
            filled = (self._mask(kspace), kspace) if known is None else (self._mask(known), known)
        rows, columns = np.logical_or(pilot.touches, self._chosen_margins)
        _, mean_error, unrepeated, _ = position.reference
        found_here = found.statistics | {"mean_error": mean_error, "unrepeated": unrepeated}
        found_here["reference_shift"] = max(map(abs, pilot.reference_shift))
        may_be_ghost = self.mends and not found.ghost.is_sure and found.ghost.axis in self._line_axes
        found_here["ghost"] = found.ghost.gain * may_be_ghost
        found_here["unmended_ghost"] = found.ghost.gain * (not (found.ghost.is_sure or may_be_ghost))
        return Frame(
            FoldOver.of(fourier, self.grid, self._margins, (rows, columns)),
            kspace,
            np.array(found.noise_level, np.float32),
            np.array(found.echo_offset, np.int32),
            np.array(found.gradient_delays, np.float32),
            {name: np.array(value, np.float32) for name, value in found_here.items()},
            None if support is None else centred(support, found.echo_offset).astype(np.float32),
            filled,
            np.array(found.ghost.correction, np.float32) * (found.ghost.is_sure or may_be_ghost),
            np.array(found.ghost.axis, np.int32),
        )

    def _mask(self, kspace: np.ndarray) -> np.ndarray:
        return mask_of(kspace[self._mask_part]).astype(np.float32)

    def pack(self, position: Position, span: range) -> Window:
        pilot, frames = position.pilot or position.surveys[span[0]], []
        reference = np.zeros((self.slices.coils, *self.grid), np.complex64) if self._has_reference else None
        maps = None
        for number in reversed(span):  # so that the first frame's reference scan stays
            piece = read_frame(self.slices, position.places[number], position.reference)
            if maps is not None and np.any(maps != piece.sensitivities):
                raise InputError(
                    "The frames at one position share their coils, but their given sensitivities differ. "
                    "Give the same for all frames, or reconstruct the frames apart (--no-shared-coils)."
                )
            maps = piece.sensitivities
            if piece.calibration is not None:
                piece = piece._replace(calibration=moved_back(piece.calibration, pilot.reference_shift))
            frames.append(self._frame(piece, position.surveys[number], pilot, position))
            if (
                reference is not None
                and piece.calibration is not None
                and position.surveys[number].uses_reference
            ):
                reference[:] = 0
                reference[central_block(reference.shape, piece.calibration.shape)] = piece.calibration
        mixes = self._is_whitened or self._coils < self.slices.coils
        return Window(
            frames=stacked(frames[::-1]),
            mixing=compression(pilot.components, self._white, self._coils) if mixes else None,
            reference=reference,
            may_mismatch=np.array(position.reference.may_mismatch),
            lead=np.array(span.index(position.lead) if position.lead in span else 0, np.int32),
            sensitivities=None if maps is None else self._on_canvas(maps, frames[0].operator),
            matrix=self.slices.shape,
            is_bare=self.options.is_bare or bool(self.options.denoise),
            lattice=self.lattice,
            line_axes=self._line_axes,
            mends=self.mends,
        )

    def _on_canvas(self, maps: np.ndarray, fold_over: FoldOver) -> np.ndarray:
        """The second set goes into the margins, and off the grid the first goes on beyond its edges."""
        inside = central_block(self.grid, self.slices.shape)
        beyond = [(part.start, size - part.stop) for part, size in zip(inside, self.grid, strict=True)]
        first, margins = np.pad(maps[0], [(0, 0), *beyond], "edge"), [(m, m) for m in fold_over.margins]
        if len(maps) == 1 or not any(fold_over.margins):
            return np.pad(first, [(0, 0), *margins])
        canvas = np.pad(maps[1], [(0, 0), *margins], "wrap")
        canvas[:, *central_block(canvas.shape[1:], self.grid)] = first
        return canvas

    def problem(self, threads: Executor, *, has_frames: bool) -> Problem:
        """All of a scan whose positions have the same windows."""
        spans = self.positions[0].windows(are_coupled=self.options.series)
        packers = (functools.partial(self.pack, span=span) for span in spans)
        packed = [stacked(list(threads.map(pack, self.positions))) for pack in packers]
        solved = [frame for span in spans for frame in span]
        settings = self.options.settings and dict(self.options.settings)
        return Problem(
            window=packed[0],
            later=jax.tree.map(lambda *leaves: np.stack(leaves, 1), *packed[1:]) if packed[1:] else None,
            options=dataclasses.replace(self.options, prior=None, weights=None, seed=0, settings=settings),
            situation=self._situation,
            frame_order=tuple(map(solved.index, sorted(set(solved)))) if has_frames else 0,
        )

    @functools.cached_property
    def method(self) -> Method:
        return self.options.asked.resolved(self.options.network, self._situation)

    @functools.cached_property
    def record(self) -> dict[str, Any]:
        """What was used, as plain values."""
        shared = any(position.pilot for position in self.positions)
        found = {"whitened": self._is_whitened, "calibration": self._has_reference, "shared_coils": shared}
        found["given_sensitivities"] = self.slices.has_sensitivities
        found["mend"] = self.options.mends and self.slices.is_cartesian  # only a grid has lines and ghosts
        margins = dict(zip(_MARGINS, self._margins, strict=True)) if self.options.is_fast else {}
        settings = {name: x for name, x in vars(self.method).items() if isinstance(x, int | float | str)}
        return self.options.record() | found | settings | margins
