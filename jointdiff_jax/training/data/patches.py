"""The host's part of a training example: a cut from an image, and the random numbers that alter it."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from ml_collections import ConfigDict

from jointdiff_jax.aliases import Array

MARGIN = 4  # cut off after resampling, with the ringing of the patch's own border
_EMPTY_BELOW = 0.04
_FEW = 8  # bumps a side, at most, in a smooth field


class Field(NamedTuple):
    """A smooth random field: the heights of (side, side) bumps, in a padded array."""

    side: Array
    heights: Array


class Augmentation(NamedTuple):
    """What makes a cut look like a scan; see augmentation.py."""

    size: Array  # of the cut, inside its padded array
    tone: Array  # (3,): the noise floor, gamma and gain
    shading: Field
    is_complex: Array
    offset: Array
    drift: Field
    by_tissue: Array  # (2,): the rate and the start of a phase that follows brightness
    tissue: Field
    rough: Field
    ramp: Array
    fat: Array  # (4,): the brightness where fat begins, that border's width, and fat's complex factor
    fat_border: Field
    air: Array  # (3,): the brightness of air, the main field's angle, and the dipole field's strength
    echo_drift: Field

    def with_calm_phase(self, share: float) -> "Augmentation":
        """As in a spin echo: no phase from fat or air, and a share of the rest."""
        tissue, rough = (field._replace(heights=field.heights * share) for field in (self.tissue, self.rough))
        fat, air = np.array((1, 1, 1, 0), np.float32), np.array((1, 0, 0), np.float32)
        return self._replace(tissue=tissue, rough=rough, fat=fat, air=air)


class Cut(NamedTuple):
    pixels: Array  # (row, column), float16
    is_complex: Array
    augmentation: Augmentation | None  # None without augmentation
    turns: Array  # (2,): quarter turns, and whether to transpose


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def crop(image: np.ndarray, size: int, rng: np.random.Generator | None, frame: int = 0) -> np.ndarray:
    """A square of `size` at a random place or, without `rng`, the centre; zero beyond the image.

    It lies in the first corner of an array of (frame, frame).
    """
    starts = [
        max(n - size, 0) // 2 if rng is None else rng.integers(max(n - size, 0) + 1) for n in image.shape
    ]
    part = image[starts[0] : starts[0] + size, starts[1] : starts[1] + size]
    square, (top, left) = (
        np.zeros((max(frame, size),) * 2, image.dtype),
        ((size - n) // 2 for n in part.shape),
    )
    square[top : top + part.shape[0], left : left + part.shape[1]] = part
    return square


def draw_augmentation(
    size: int, side: int, data: ConfigDict, is_complex: bool, rng: np.random.Generator
) -> Augmentation:
    """For a cut of `size` that becomes a patch of `side`. Stored runs resume with draws in this order."""

    def field(strength: float = 0, count: int = 0, most: int = _FEW) -> Field:
        heights = np.zeros((most, most), np.float32)
        heights[:count, :count] = strength * rng.standard_normal((count, count), np.float32)
        return Field(np.array(max(count, 2), np.int32), heights)

    tone = rng.uniform(0, 0.03), log_uniform(rng, 0.75, 1.3), log_uniform(rng, 0.6, 2.0)
    shading = field(rng.uniform(0, 0.25), 3)
    offset, ramp, by_tissue, fat, air = 0.0, 0.0, (0.0, 0.0), (1.0, 1.0, 1.0, 0.0), (1.0, 0.0, 0.0)
    most_drift, most_rough = side // 10 + 2, side // 2 + 2
    drift, rough, tissue = field(most=most_drift), field(most=most_rough), field()
    fat_border = echo_drift = tissue
    if is_complex:
        offset = rng.uniform(-np.pi, np.pi) if rng.random() < 0.1 else rng.normal(0, 0.2)
        drift = field(log_uniform(rng, 0.02, 0.6), int(rng.integers(2, most_drift + 1)), most_drift)
        by_tissue = rng.uniform(2, 8), rng.uniform(0, 2 * np.pi)
        tissue = field(log_uniform(rng, 0.03, 1.2), 3)
        rough = field(1, int(rng.integers(side // 6 + 2, most_rough + 1)), most_rough)
        rough, ramp = Field(rough.side, rough.heights * log_uniform(rng, 0.02, 0.7)), rng.normal(0, 0.3)
    if is_complex and data.gradient_echo_fraction and rng.random() < data.gradient_echo_fraction:
        if rng.random() < 0.75:
            turn = log_uniform(rng, 0.5, 1.3) * np.exp(1j * rng.uniform(-np.pi, np.pi))
            fat = rng.uniform(0.35, 0.9), log_uniform(rng, 0.02, 0.2), turn.real, turn.imag
            fat_border = field(rng.uniform(0, 0.25), int(rng.integers(2, 8)))
        if rng.random() < 0.6:
            air = rng.uniform(0.05, 0.2), rng.uniform(0, np.pi), log_uniform(rng, 0.3, 4)
        echo_drift = field(log_uniform(rng, 0.1, 1.5), int(rng.integers(2, 6)))

    def plain(numbers: object) -> np.ndarray:
        return np.array(numbers, np.float32)

    return Augmentation(
        np.array(size, np.int32), plain(tone), shading, np.array(is_complex), plain(offset), drift,
        plain(by_tissue), tissue, rough, plain(ramp), plain(fat), fat_border, plain(air), echo_drift,
    )  # fmt: skip


def cut_patch(image: np.ndarray, data: ConfigDict, is_complex: bool, rng: np.random.Generator) -> Cut:
    """From a magnitude image (row, column) in [0, 1]. All cuts of one recipe have the same shapes."""
    if not data.augment:
        pixels = crop(image, data.patch, None if data.centre_crop else rng)
        return Cut(pixels, np.array(is_complex), None, np.zeros(2, np.int32))
    side = data.patch + 2 * MARGIN
    size, frame = (
        scipy.fft.next_fast_len(max(side, round(side * zoom)))
        for zoom in (log_uniform(rng, *data.zoom), data.zoom[1])
    )
    for _ in range(3):
        pixels = crop(image, size, rng, frame)
        if pixels[:size, :size].astype(np.float32).mean() > _EMPTY_BELOW:
            break
    augmentation = draw_augmentation(size, side, data, is_complex, rng)
    return Cut(
        pixels, np.array(is_complex), augmentation, np.array([rng.integers(4), rng.random() < 0.5], np.int32)
    )
