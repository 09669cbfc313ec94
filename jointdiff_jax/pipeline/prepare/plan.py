"""Choose one set of shapes for a whole scan, so that one program serves it, and pack its windows to fit."""

import dataclasses
import functools
import itertools
import statistics
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.factors import OffResonant, Overlap
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.physics.operator import Operator
from jointdiff_jax.pipeline.batches import stacked
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.coils import (
    COIL_COUNTS,
    compression,
    enough_coils,
    noise_colour,
    whitening,
)
from jointdiff_jax.pipeline.prepare.frames import Position, common_delays, read_frame, survey_position
from jointdiff_jax.pipeline.prepare.inputs import Slice, Slices
from jointdiff_jax.pipeline.prepare.models import anchored, in_basis
from jointdiff_jax.pipeline.prepare.reference import moved_back, with_centre
from jointdiff_jax.pipeline.prepare.survey import Survey, centred, mask_of, operator_along, survey
from jointdiff_jax.pipeline.problem import Basis, Frame, Problem, Window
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
        self._mixture = "bands" if slices.bands else "" if slices.basis is None else "basis"
        slices, groups = (
            in_basis(slices, groups) if self._mixture == "basis" else slices,
            slices.bands or groups,
        )
        self.slices, self.options, method = slices, options, options.asked
        if self._mixture and not options.is_fast:
            raise InputError(f"Only the method fast takes bands or a basis, not {options.name}. Use fast.")
        if self._mixture and options.replicas:
            raise InputError("Replicas cannot be made of bands or under a basis. Leave them out.")
        if method.is_supervised and not slices.is_cartesian:
            raise InputError("The method varnet needs a Cartesian scan, and this is none. Use fast.")
        if slices.has_sensitivities and not options.is_fast:
            raise InputError(f"Only the method fast takes sensitivities, not {options.name}. Use fast.")
        self._is_whitened = slices.noise is not None and not options.is_bare
        self._white = whitening(slices.noise if self._is_whitened else None, slices.coils)
        coils = _virtual_coils(options, slices.coils)
        white = None if coils == slices.coils else self._white
        delays: tuple[float, ...] | None = None
        if self._mixture:  # spokes that cross do not agree then
            delays = (0.0, 0.0, 0.0)
        elif options.finds_delays and not slices.is_cartesian:
            delays = common_delays(slices, groups)
        # A field moves each echo by itself, which centring would take for a fault.
        asked = options if slices.echo_times is None else dataclasses.replace(options, centre_echo=False)
        look = functools.partial(
            survey, shape=slices.shape, options=asked, white=white, delays=delays, epi_axis=slices.epi_axis
        )
        at_position = functools.partial(survey_position, slices, look, options.frames_share_coils)
        self.positions = list(threads.map(at_position, groups))
        if slices.is_volume:  # the leading frame sets the phase, which must not jump from slice to slice
            lead = statistics.mode(position.lead for position in self.positions)
            self.positions = [at._replace(lead=min(lead, len(at.places) - 1)) for at in self.positions]
        frames = [found for position in self.positions for found in position.surveys]
        pilots = [found for at in self.positions for found in ([at.pilot] if at.pilot else at.surveys)]

        self._coils = coils or enough_coils([found.components for found in pilots if found.components])
        self._has_reference = any(found.uses_reference for found in frames)
        # The bands' references settle their coils, though they fill no gaps.
        factor = 1 if slices.bands and self._has_reference else max(found.step_factor for found in pilots)
        self._situation = options.situation(slices.is_cartesian, factor)._replace(mixture=self._mixture)
        has_coils = slices.has_sensitivities or all(found.uses_reference for found in frames)
        if slices.bands and not has_coils and (slices.is_cartesian or self._has_reference):
            raise InputError(
                "Each band of a multiband scan needs a reference scan. Give them as the calibration, "
                "(band, coil, row, column)."
            )
        self._choose_room(np.any([found.touches for found in pilots], 0))
        # A mask of whole lines as (1, column) or (row, 1) halves the cost of its operator.
        rows, columns = np.any([found.mask_varies for found in frames], 0)
        self._mask_part = np.s_[:, : None if rows else 1, : None if columns or not rows else 1]
        if not (options.is_fast or method.is_supervised):  # one program for every mask
            self._mask_part = np.s_[:, :, :]
        self.lattice = statistics.mode([found.lattice for found in frames if found.lattice] or [None])
        is_plain = not (self._mixture or slices.read(self.positions[0].places[0]).field)
        has_lines = options.is_fast and slices.is_cartesian and is_plain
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
        inside = central_block(self.grid, self.slices.shape)
        self._beyond = [(part.start, size - part.stop) for part, size in zip(inside, self.grid, strict=True)]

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
        if (share := piece.share) is not None:
            own = share.overlaps[share.number].real.astype(np.float32)
            kspace = (share.samples / np.maximum(own, 1e-12)).astype(np.complex64)
        if (field := piece.field) is not None:
            hertz = np.pad(field.hertz, self._beyond, "edge")
            fourier = OffResonant.of(
                fourier, hertz, centred(field.seconds, found.echo_offset), field.segments
            )
        if self._has_reference and share is None:
            known = with_centre(kspace, mask_of(kspace), piece.calibration)
            filled = (self._mask(kspace), kspace) if known is None else (self._mask(known), known)
        rows, columns = np.logical_or(pilot.touches, self._chosen_margins)
        _, mean_error, unrepeated = position.reference
        found_here = found.statistics | {"mean_error": mean_error, "unrepeated": unrepeated}
        found_here["reference_shift"] = max(map(abs, pilot.reference_shift))
        may_be_ghost = self.mends and not found.ghost.is_sure and found.ghost.axis in self._line_axes
        may_be_ghost &= found.ghost.can_be_told
        found_here["ghost"] = found.ghost.gain * may_be_ghost
        found_here["unmended_ghost"] = found.ghost.gain * (not (found.ghost.is_sure or may_be_ghost))
        gain = float(fourier.gain)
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
            gain * noise_colour(self.slices.noise, len(kspace), found.noise_level / gain)
            if self.options.replicas
            else None,
        )

    def _shared(self, frames: list[Frame], pieces: list[Slice]) -> tuple[list[Frame], Overlap]:
        """Each image's operator is its own part of their overlap."""
        overlaps = np.stack([piece.share.overlaps for piece in pieces if piece.share]).astype(np.complex64)
        if self.slices.is_cartesian:
            overlaps = overlaps[:, *self._mask_part]
        fourier: Any = frames[0].operator.inner
        kernels = np.asarray(fourier.spectrum(overlaps), np.complex64)

        def alone(number: int, frame: Frame) -> Frame:
            weights = np.asarray(fourier.weights) * overlaps[number, number].real
            parts = (
                {"mask": weights}
                if fourier.is_cartesian
                else {"weights": weights, "kernel": kernels[number, number].real}
            )
            return frame._replace(
                operator=dataclasses.replace(frame.operator, inner=dataclasses.replace(fourier, **parts))
            )

        return list(itertools.starmap(alone, enumerate(frames))), Overlap(kernels)

    def _basis(self, basis: np.ndarray, frames: list[Frame], pieces: list[Slice]) -> Basis:
        def gain(frame: Frame, share: Any) -> float:
            own, weights = np.broadcast_arrays(share.overlaps[share.number].real, frame.operator.weights)
            return np.sqrt(
                np.sum(weights**2) / (np.sum(share.noise * (weights / np.maximum(own, 1e-12)) ** 2) or 1)
            )

        gains = np.array(
            [gain(frame, piece.share) for frame, piece in zip(frames, pieces, strict=True)], np.float32
        )
        return Basis(
            anchored(basis)[1], np.linalg.pinv(basis).astype(np.complex64), gains * (not self.options.denoise)
        )

    def _mask(self, kspace: np.ndarray) -> np.ndarray:
        return mask_of(kspace[self._mask_part]).astype(np.float32)

    def pack(self, position: Position, span: range) -> Window:
        pilot, surveys = position.pilot or position.surveys[span[0]], [position.surveys[n] for n in span]
        pieces = [read_frame(self.slices, position.places[number], position.reference) for number in span]
        pieces = [
            piece
            if piece.calibration is None
            else piece._replace(calibration=moved_back(piece.calibration, pilot.reference_shift))
            for piece in pieces
        ]
        frames = [self._frame(*pair, pilot, position) for pair in zip(pieces, surveys, strict=True)]
        frames, overlap = self._shared(frames, pieces) if self._mixture else (frames, None)
        # Only bands have coils of their own. Frames have the first one's reference scan.
        under_coils = pieces if self.slices.bands else pieces[:1]
        if not self.slices.bands and any(
            np.any(piece.sensitivities != pieces[0].sensitivities) for piece in pieces
        ):
            raise InputError(
                "The frames at one position share their coils, but their given sensitivities differ. "
                "Give the same for all frames, or reconstruct the frames apart (--no-shared-coils)."
            )
        maps = [
            self._on_canvas(piece.sensitivities, frames[0].operator)
            for piece in under_coils
            if piece.sensitivities is not None
        ]
        references = np.zeros((len(under_coils), self.slices.coils, *self.grid), np.complex64)
        centres = [
            np.asarray(piece.calibration)
            for piece, found in zip(pieces, surveys, strict=True)
            if found.uses_reference
        ]
        for reference, centre in zip(references, centres, strict=False):
            reference[central_block(reference.shape, centre.shape)] = centre
        each, times = np.s_[:] if self._mixture else 0, self.slices.echo_times
        mixes = self._is_whitened or self._coils < self.slices.coils
        return Window(
            frames=stacked(frames),
            mixing=compression(pilot.components, self._white, self._coils) if mixes else None,
            reference=references[each] if self._has_reference else None,
            lead=np.array(span.index(position.lead) if position.lead in span else 0, np.int32),
            sensitivities=np.stack(maps)[each] if maps else None,
            overlap=overlap,
            basis=None if self.slices.basis is None else self._basis(self.slices.basis, frames, pieces),
            echo_times=None if times is None else times[[position.places[n] for n in span]],
            matrix=self.slices.shape,
            is_bare=self.options.is_bare or bool(self.options.denoise) or self._mixture == "basis",
            lattice=self.lattice,
            line_axes=self._line_axes,
            mends=self.mends,
        )

    def _on_canvas(self, maps: np.ndarray, fold_over: FoldOver) -> np.ndarray:
        """The second set goes into the margins, and off the grid the first goes on beyond its edges."""
        first, margins = np.pad(maps[0], [(0, 0), *self._beyond], "edge"), [(m, m) for m in fold_over.margins]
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
        solved = [*range(len(self.positions[0].frames))] or [frame for span in spans for frame in span]
        settings = self.options.settings and dict(self.options.settings)
        return Problem(
            window=packed[0],
            later=jax.tree.map(lambda *leaves: np.stack(leaves, 1), *packed[1:]) if packed[1:] else None,
            options=dataclasses.replace(self.options, prior=None, weights=None, seed=0, settings=settings),
            situation=self._situation,
            frame_order=tuple(map(solved.index, sorted(set(solved)))) if has_frames or self._mixture else 0,
        )

    @functools.cached_property
    def method(self) -> Method:
        return self.options.resolved(self.options.network, self._situation)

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
