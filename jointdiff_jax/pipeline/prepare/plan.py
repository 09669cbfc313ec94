"""Choose one set of shapes for a whole scan, so that one program serves it, and pack its windows to fit."""

import dataclasses
import functools
import statistics
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from jointdiff_jax.aliases import PyTree
from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.encoding import Encoding
from jointdiff_jax.physics.fourier import CartesianFourier, Fourier
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.coils import COIL_COUNTS, compression, enough_coils, whitening
from jointdiff_jax.pipeline.prepare.frames import Position, read_frame, survey_position
from jointdiff_jax.pipeline.prepare.inputs import Slice, Slices
from jointdiff_jax.pipeline.prepare.survey import (
    Survey,
    centred,
    magnitude_of,
    off_grid_operator,
    survey,
    with_centre,
)
from jointdiff_jax.pipeline.problem import Frame, Problem, Setup, Window

_FIXED_VIRTUAL_COILS = 16
_MARGINS = ("row_margin", "column_margin")


def stacked(trees: Sequence[PyTree]) -> PyTree:
    """A lone tree is not copied."""
    return jax.tree.map(
        lambda *leaves: np.stack(leaves) if leaves[1:] else np.asarray(leaves[0])[None], *trees
    )


class Plan:
    """Made by reading each slice once. `pack` reads it again, so that a scan need not fit in memory."""

    def __init__(
        self, slices: Slices, groups: Sequence[Sequence[int]], options: Options, threads: Executor
    ) -> None:
        """Each of `groups` has the places of one position's frames."""
        self.slices, self.options, method = slices, options, options.abilities
        if method.is_supervised and not slices.is_cartesian:
            raise InputError(
                "The method varnet is for Cartesian scans, and this one has a trajectory. Use fast."
            )
        self._is_whitened = slices.noise is not None and not options.is_bare
        self._white = whitening(slices.noise if self._is_whitened else None, slices.coils)
        # Only a method that adapts gains enough from a program for each coil count, and each kind of mask.
        coils = slices.coils if options.is_bare else None if method.adapts else _FIXED_VIRTUAL_COILS
        coils = (method.iterates and options.virtual_coils) or coils
        compresses = (coils or COIL_COUNTS[0]) < slices.coils
        look = functools.partial(
            survey, shape=slices.shape, options=options, white=self._white if compresses else None
        )
        self.positions = list(
            threads.map(
                lambda places: survey_position(slices, places, look, options.frames_share_coils), groups
            )
        )
        frames = [found for position in self.positions for found in position.surveys]
        pilots = [found for at in self.positions for found in ([at.pilot] if at.pilot else at.surveys)]

        components = [found.components for found in pilots if found.components is not None]
        self._virtual_coils = min(
            coils or (enough_coils(components) if components else slices.coils), slices.coils
        )
        self.step_factor = max(found.step_factor for found in pilots)
        self._has_reference = any(found.uses_reference for found in frames)
        touches = np.any([found.touches for found in pilots], 0)
        self._chosen_margins = [name in (options.settings or {}) for name in _MARGINS]
        shares = getattr(options.settings_for(None), "margins", (0.0, 0.0))
        rows, columns = (np.array(shares) * (touches | self._chosen_margins) * slices.is_cartesian).tolist()
        self._margins = rows, columns
        # Off the grid, anatomy beyond the matrix streaks, unless the model is 1.5 times as wide.
        sizes = np.array(slices.shape)
        rows, columns = np.where(
            touches & (not slices.is_cartesian), 32 * -(-3 * sizes // 64), sizes
        ).tolist()
        self.grid = rows, columns
        self.canvas = round(rows * (1 + 2 * self._margins[0])), round(columns * (1 + 2 * self._margins[1]))
        # A mask of whole lines as (1, column) or (row, 1) halves the cost of its operator.
        varies = np.any([found.mask_varies for found in frames], 0) | (
            not (method.adapts or method.is_supervised)
        )
        self._mask_part = slice(None if varies[0] else 1), slice(None if varies[1] or not varies[0] else 1)
        lattices = [found.lattice for found in frames if found.lattice]
        lattice = statistics.mode(lattices) if lattices else None
        self.setup = Setup(options.method, options.is_bare, slices.shape, lattice, bool(options.series))

    def _frame(self, piece: Slice, found: Survey, pilot: Survey, position: Position) -> Frame:
        kspace, support, filled = centred(piece.kspace, found.echo_offset), self.slices.support, None
        if piece.trajectory is not None:
            fourier: Fourier = off_grid_operator(piece.trajectory, found.gradient_delays, self.grid)
        else:
            fourier = CartesianFourier(self._mask(kspace))
        if self._has_reference:
            known = with_centre(kspace, magnitude_of(kspace) > 0, piece.calibration)
            filled = (self._mask(kspace), kspace) if known is None else (self._mask(known), known)
        rows, columns = np.logical_or(pilot.touches, self._chosen_margins)
        _, mean_error, unrepeated, _ = position.reference
        found_here = found.statistics | {"mean_error": mean_error, "unrepeated": unrepeated}
        return Frame(
            Encoding.of(fourier, self.grid, self._margins, (rows, columns)),
            kspace,
            np.array(found.noise_level, np.float32),
            np.array(found.echo_offset, np.int32),
            np.array(found.gradient_delays, np.float32),
            {name: np.array(value, np.float32) for name, value in found_here.items()},
            None if support is None else centred(support, found.echo_offset).astype(np.float32),
            filled,
        )

    def _mask(self, kspace: np.ndarray) -> np.ndarray:
        return (magnitude_of(kspace[:, *self._mask_part]) > 0).astype(np.float32)

    def pack(self, position: Position, span: range) -> Window:
        pilot, frames, reference = position.pilot or position.surveys[span[0]], [], None
        for number in span:
            piece, found = (
                read_frame(self.slices, position.places[number], position.reference),
                position.surveys[number],
            )
            frames.append(self._frame(piece, found, pilot, position))
            if self._has_reference and reference is None:
                reference = np.zeros(piece.kspace.shape, np.complex64)
            if (
                reference is not None
                and piece.calibration is not None
                and found.uses_reference
                and not reference.any()
            ):
                reference[:, *central_block(self.grid, piece.calibration.shape[1:])] = piece.calibration
        mixes = self._is_whitened or self._virtual_coils < self.slices.coils
        return Window(
            stacked(frames),
            compression(pilot.components, self._white, self._virtual_coils) if mixes else None,
            reference,
            np.array(position.reference.may_mismatch),
            np.array(span.index(position.lead) if position.lead in span else 0, np.int32),
        )

    def problem(self, threads: Executor, *, has_frames: bool) -> Problem:
        """All of a scan whose positions have the same windows."""
        spans = self.positions[0].windows
        packed = [
            stacked(list(threads.map(self.pack, self.positions, [span] * len(self.positions))))
            for span in spans
        ]
        solved = [frame for span in spans for frame in span]
        settings = self.options.settings and dict(self.options.settings)
        return Problem(
            window=packed[0],
            later=jax.tree.map(lambda *leaves: np.stack(leaves, 1), *packed[1:]) if packed[1:] else None,
            setup=self.setup,
            options=dataclasses.replace(self.options, prior=None, weights=None, seed=0, settings=settings),
            step_factor=self.step_factor,
            frame_order=tuple(map(solved.index, sorted(set(solved)))) if has_frames else 0,
        )

    def record(self) -> dict[str, Any]:
        """What was used, as plain values."""
        settings = dataclasses.asdict(self.options.settings_for(self.options.network, self.step_factor))
        settings |= {
            name: share for name, share in zip(_MARGINS, self._margins, strict=True) if name in settings
        }
        shared = any(position.pilot for position in self.positions)
        found = {"whitened": self._is_whitened, "calibration": self._has_reference, "shared_coils": shared}
        return self.options.record() | found | settings
