"""Where training scans come from: simulated from magnitude images, or cut from the user's own scans."""

import collections
import functools
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from ml_collections import ConfigDict

from jointdiff_jax.errors import InputError
from jointdiff_jax.fingerprints import as_text, fingerprint
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.mask_file import mask_for
from jointdiff_jax.io.scan import reference_image
from jointdiff_jax.metrics import psnr
from jointdiff_jax.physics.fourier import centred_ifft
from jointdiff_jax.pipeline.api import reconstruct, reconstruct_file
from jointdiff_jax.pipeline.prepare.coils import COIL_COUNTS
from jointdiff_jax.samplers.fast import FastSettings
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.training.data.image_cache import ImageCache
from jointdiff_jax.training.data.split import Split, balanced, describe_data, split_by_subject
from jointdiff_jax.training.scans.files import (
    StoredSlice,
    UnfitScan,
    digest_of,
    find_slices,
    read_slice,
    strip_of,
)
from jointdiff_jax.training.scans.masks import layout_of, random_mask, with_samples_held_out
from jointdiff_jax.training.scans.simulation import Kind, TrainingScan, simulate

# Strips keep a realistic number of lines at a small cost. Each kind compiles once; the number is its odds.
_KINDS = {
    Kind((56, 176), 8, "columns"): 3.0,
    Kind((160, 64), 4, "rows"): 2.0,
    Kind((88, 96), 16, "rows"): 1.5,
    Kind((64, 128), 8, "columns", (0.0, 0.15)): 2.0,
    Kind((104, 104), 4, "points"): 1.5,
    Kind((80, 80), 8, "points", (0.15, 0.15)): 1.0,
    Kind((64, 144), 6, "separate"): 1.0,
    Kind((72, 120), 2, "columns"): 0.6,
}
# With `data.strip` at 0. Only in larger images are the coils as smooth, from pixel to pixel, as real ones.
# Most share a canvas, so that a GPU tunes their convolutions once.
_LARGE_KINDS = {
    Kind((128, 208), 8, "columns"): 3.0,
    Kind((208, 128), 4, "rows"): 2.0,
    Kind((88, 96), 16, "rows"): 1.8,
    Kind((128, 160), 8, "columns", (0.0, 0.15)): 2.0,
    Kind((160, 160), 4, "points"): 1.5,
    Kind((120, 120), 8, "points", (0.15, 0.15)): 1.0,
    Kind((128, 208), 6, "separate"): 0.8,
    Kind((88, 96), 2, "columns"): 0.4,
    Kind((88, 96), 1, "columns"): 0.3,
}
_FOR_SCORES = Kind((128, 160), 6, "columns")
_VARIED_LINES = 0.4  # of the varied masks for a user's scans; the others are of single samples


class Drawn(NamedTuple):
    scan: TrainingScan
    image: np.ndarray  # (row, column), in [0, 1]: the magnitude image behind it


Draw = tuple[Kind, Callable[[np.random.Generator], Drawn]]


class Source(Protocol):
    split: Split
    digest: str  # of the data: a resumed run must see the same
    seen: str  # fingerprints of the images

    def describe(self) -> str:
        """The data, for the user."""

    def choose(self, pattern: str, rng: np.random.Generator, *, held_out: bool = False) -> Draw:
        """A kind of scan, and a function that draws one. An empty `pattern` stands for varied masks."""

    def psnrs(self, pattern: str, count: int, **options: Any) -> list[float]:
        """Of `reconstruct` with these options on up to `count` held-out slices, always the same."""


class Images:
    def __init__(self, cache: ImageCache, data: ConfigDict) -> None:
        self.cache, self._data, subjects = cache, data, cache.catalogue.subjects
        self.split, self.digest = (
            split_by_subject(subjects, cache.catalogue.likenesses, data),
            cache.catalogue.digest,
        )
        self.seen = as_text(fingerprint(cache[index]) for index in self.split.training)
        self.pool = balanced(self.split.training, subjects, data.subject_balance)

    def describe(self) -> str:
        return describe_data(self.cache.catalogue, self.split)

    def _draw(self, pool: np.ndarray, kind: Kind, pattern: str, rng: np.random.Generator) -> Drawn:
        scan = simulate(image := self.cache[rng.choice(pool)], kind, self._data, rng)
        return Drawn(
            scan._replace(mask=random_mask(pattern, kind.shape, kind.layout, rng)) if pattern else scan, image
        )

    def choose(self, pattern: str, rng: np.random.Generator, *, held_out: bool = False) -> Draw:
        table = _KINDS if self._data.get("strip", True) else _LARGE_KINDS
        kinds = [kind for kind in table if not pattern or kind.layout == layout_of(pattern)]
        odds = np.array([table[kind] for kind in kinds])
        kind = kinds[0 if held_out else rng.choice(len(kinds), p=odds / odds.sum())]
        return kind, functools.partial(
            self._draw, self.split.validation if held_out else self.pool, kind, pattern
        )

    def psnrs(self, pattern: str, count: int, **options: Any) -> list[float]:
        rng = np.random.default_rng(0)
        full = np.stack(
            [self._draw(self.split.validation, _FOR_SCORES, "", rng).scan.kspace for _ in range(count)]
        )
        masks = np.stack([make_mask(pattern, _FOR_SCORES.shape, seed=seed) for seed in range(count)])
        images = reconstruct(full, masks, settings={"row_margin": 0, "column_margin": 0}, **options).image
        return list(map(psnr, images, np.linalg.norm(centred_ifft(full), axis=1)))


class Scans:
    def __init__(self, slices: Sequence[StoredSlice], data: ConfigDict) -> None:
        self.slices, self._data, self.digest = slices, data, digest_of(slices)
        self.split = split_by_subject([at.subject for at in slices], [at.likeness for at in slices], data)
        self.seen = as_text(slices[index].fingerprint for index in self.split.training)

    @classmethod
    def among(cls, files: dict[str, Path], data: ConfigDict, *, must_be_full: bool) -> "Scans | None":
        """None if any scan would do, and the files seem to be images."""
        slices, skipped = find_slices(files, data, must_be_full=must_be_full)
        if not (must_be_full or slices or any(isinstance(error, UnfitScan) for error in skipped)):
            return None
        for error in skipped:
            warnings.warn(f"skipped {error}", stacklevel=1)
        if not slices:
            raise InputError(
                "No scans were found. Name a folder of fully sampled Cartesian multi-coil k-space."
            )
        return cls(slices, data)

    def __reduce__(self) -> tuple:
        """Other processes read the files, since each would hold a copy of the slices."""
        return Scans, ([entry._replace(in_memory=None) for entry in self.slices], self._data)

    def describe(self) -> str:
        training, validation, subjects, held_out, _ = self.split
        shapes = {self.slices[index].shapes for index in training}
        undersampled = sum(bool(self.slices[index].layout) for index in training)
        return (
            f"training: {len(training)} slices of {len(subjects)} subject(s), {len(shapes)} shape(s)"
            f"{f'; {undersampled} are undersampled' * bool(undersampled)}\n"
            f"validation: {len(validation)} slices of {len(held_out)} subject(s)"
        )

    @functools.cached_property
    def _alike(self) -> dict[tuple, list[StoredSlice]]:
        groups, held_out = collections.defaultdict(list), set(self.split.validation)
        for index, entry in enumerate(self.slices):
            groups[index in held_out, entry.for_sampler].append(entry)
        return groups

    def choose(self, pattern: str, rng: np.random.Generator, *, held_out: bool = False) -> Draw:
        first = self.slices[rng.choice(self.split.validation if held_out else self.split.training)]
        (coils, *shape), phase_axis, touches, _ = first.for_sampler
        layout = layout_of(pattern) if pattern else "columns" if rng.random() < _VARIED_LINES else "points"
        layout = first.layout or (
            layout if phase_axis else {"columns": "rows", "rows": "columns"}.get(layout, layout)
        )
        margins, readout = [FastSettings.row_margin * touch for touch in touches], 1 - phase_axis
        readout = {"columns": 0, "rows": 1}.get(layout, readout)
        # Along an axis that was measured in full, a part of the image is a scan of its own.
        if 0 < self._data.strip < shape[readout] and first.layout != "points":
            shape[readout], margins[readout] = self._data.strip, 0.0
        kind = Kind((shape[0], shape[1]), min(coils, COIL_COUNTS[0]), layout, (margins[0], margins[1]))

        def draw(rng: np.random.Generator) -> Drawn:
            alike = self._alike[held_out, first.for_sampler]
            whole = read_slice(alike[rng.integers(len(alike))])
            kspace, image = (
                strip_of(whole, readout, kind.shape[readout], rng),
                np.linalg.norm(centred_ifft(whole), axis=0),
            )
            if first.layout:
                mask = with_samples_held_out(np.asarray(kspace.any(0)), layout, rng)
            else:
                mask = random_mask(pattern, kind.shape, layout, rng)
            return Drawn(TrainingScan(kspace, mask, None, np.zeros(kind.shape)), image / image.max())

        return kind, draw

    def psnrs(self, pattern: str, count: int, **options: Any) -> list[float]:
        chosen = (self.slices[index] for index in np.random.default_rng(0).permutation(self.split.validation))
        found = []
        for seed, (path, number, *_) in enumerate([entry for entry in chosen if not entry.layout][:count]):
            with open_scan(path, slices=str(number)) as scan:
                truth, mask = (
                    reference_image(scan, scan.read_slice(number)),
                    mask_for(scan, pattern, seed=seed),
                )
            found.append(
                psnr(reconstruct_file(path, slices=str(number), mask=mask[0], **options).image[0], truth)
            )
        return found
