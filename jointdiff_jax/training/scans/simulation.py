"""Multi-coil scans simulated from magnitude images, as varied as we can make them."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from ml_collections import ConfigDict
from scipy.ndimage import fourier_shift, gaussian_filter

from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.physics.fourier import centred_fft, offsets_from_centre
from jointdiff_jax.training.data.augmentation import scan_like
from jointdiff_jax.training.data.patches import crop, draw_augmentation, log_uniform
from jointdiff_jax.training.scans.masks import random_mask

_RIM = 4  # cut off after resampling
_WIRE_PIECES = 12
_FRAME_STEP = 96  # of the padded sizes, each of which compiles
_scan_like = tuned_jit(scan_like, static_argnames=("side", "gradient_echoes"))


class Kind(NamedTuple):
    """What fixes a compiled program."""

    shape: tuple[int, int]
    coils: int
    layout: str  # of the mask: "columns", "rows", "points", or "separate" for columns and a reference scan
    margins: tuple[float, float] = (0.0, 0.0)


class TrainingScan(NamedTuple):
    kspace: np.ndarray  # (coil, row, column): all that is known
    mask: np.ndarray  # (row, column): what the sampler may see
    calibration: np.ndarray | None
    lesions: np.ndarray  # (row, column), from 0 to 1


def _places(shape: tuple[int, ...], view: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Each row (row, 1) and column (column,) of a canvas, where the field of view runs from -1 to 1."""
    rows, columns = (
        ((2 * np.arange(size) + 1 - size) / span).astype(np.float32)
        for size, span in zip(shape, view, strict=True)
    )
    return rows[:, None], columns


def smooth_field(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    """Of unit variance, with `count` bumps a side."""
    bumps = (np.exp(-((np.linspace(0, count - 1, size)[:, None] - np.arange(count)) ** 2)) for size in shape)
    rows, columns = (bump / np.linalg.norm(bump, axis=1, keepdims=True) for bump in bumps)
    return (rows @ rng.standard_normal((count, count)) @ columns.T).astype(np.float32)


def _plateau(squares: np.ndarray) -> np.ndarray:
    """exp(-x^4) from x^2. The bound keeps clear of subnormal numbers, which are slow."""
    return np.exp(-(np.minimum(squares, 4) ** 2))


def _outline(shape: tuple[int, ...], reach: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A factor that ends the anatomy at `reach` (2,) of the canvas, often under a bright layer of fat."""
    rows, columns = _places(shape, (shape[0], shape[1]))
    power, reach = rng.uniform(2, 4), reach.astype(np.float32)
    radius = (np.abs(rows / reach[0]) ** power + np.abs(columns / reach[1]) ** power) ** (1 / power)
    wobble = smooth_field(shape, 4, rng)
    depth = (1 + rng.uniform(0, 0.06) * wobble - radius) * min(shape) / 2
    thickness = rng.uniform(2, 9)
    layer = rng.uniform(0, 1.2) * _plateau((depth / thickness) ** 2)
    bone = rng.uniform(0, 1) * _plateau(2 * (depth / thickness - 1.7) ** 2)
    return (1 + np.tanh(depth / rng.uniform(0.4, 1.5))) / 2 * (1 + layer) * (1 - bone)


def _lesions(shape: tuple[int, ...], zoom: float, rng: np.random.Generator) -> np.ndarray:
    """Small ellipses of either sign, as a change of contrast."""
    change = np.zeros(shape, np.float32)
    for _ in range(rng.integers(4, 16)):
        radii, centre = zoom * rng.uniform(1.5, 5) * rng.uniform(0.8, 1.2, 2), rng.uniform(0, shape)
        corners = np.clip([centre - radii, centre + radii + 1], 0, shape).astype(int)
        rows, columns = np.ogrid[box := tuple(map(slice, *corners))]
        depth = 1 - np.hypot((rows - centre[0]) / radii[0], (columns - centre[1]) / radii[1])
        profile = np.minimum(depth / log_uniform(rng, 0.02, 0.6), 1)  # sharp rims, and soft ones
        change[box][depth > 0] = rng.choice([-1, 1]) * rng.uniform(0.1, 0.5) * profile[depth > 0]
    return change


def _anatomy(
    image: np.ndarray,
    view: tuple[int, int],
    margins: tuple[int, int],
    data: ConfigDict,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """A complex image on the canvas, and where its lesions are."""
    canvas = np.add(view, np.multiply(2, margins))
    side = int(canvas.max()) + 2 * _RIM
    widest = max(max(image.shape) / (0.8 * side), data.zoom[0])
    size = scipy.fft.next_fast_len(round(side * min(log_uniform(rng, *data.zoom), widest)))
    image = np.rot90(image if rng.random() < 0.5 else image.T, int(rng.integers(4)))
    inner = np.rint(canvas * size / side).astype(int)
    fine, coarse = (
        tuple(slice((whole - n) // 2, (whole - n) // 2 + n) for n in part)
        for whole, part in ((size, inner), (side, canvas))
    )
    magnitude = max(
        (crop(image, size, rng).astype(np.float32) for _ in range(2)),
        key=lambda part: min(part[fine].mean(), 0.15),
    )
    magnitude[fine] += 0.02 * (magnitude[fine].mean() < 0.02)
    change = np.zeros_like(magnitude)
    if rng.random() < 0.6:
        change[fine] = _lesions(tuple(inner), size / side, rng)
    if rng.random() < 0.6:
        reach = np.where(margins, rng.uniform(0.8, 1.02, 2), rng.uniform(0.7, 1.15, 2))
        reach[np.multiply(view, 2) < max(view)] *= rng.uniform(1, 2.5)  # a strip out of a longer readout
        magnitude = magnitude * _outline((size, size), reach * inner / size, rng)
    pixels = np.pad(magnitude * (1 + change), (0, -size % _FRAME_STEP))
    augmentation = draw_augmentation(size, side, data, True, rng)
    if rng.random() < 0.2:
        augmentation = augmentation.with_calm_phase(log_uniform(rng, 0.05, 0.5))
    if rng.random() < 0.75:  # real phase follows the anatomy, and seldom has blobs of its own
        augmentation = augmentation._replace(
            rough=augmentation.rough._replace(heights=augmentation.rough.heights / 4)
        )
    anatomy = np.asarray(
        _scan_like(pixels.astype(np.float32), augmentation, side=side, gradient_echoes=True)
    )[coarse]
    nearest = ((np.arange(side) + 0.5) * size / side).astype(int)
    return anatomy, (change[np.ix_(nearest, nearest)] != 0)[coarse] * (np.abs(anatomy) > 0.1)


def _with_shifted_fat(anatomy: np.ndarray, bright: float, rng: np.random.Generator) -> np.ndarray:
    """Bright tissue is displaced along one axis, as fat is, and there adds to water or cancels it."""
    border = bright * (rng.uniform(0.45, 0.9) + 0.15 * smooth_field(anatomy.shape, 4, rng))
    fat = anatomy * (1 + np.tanh((np.abs(anatomy) - border) / (bright * log_uniform(rng, 0.05, 0.25)))) / 2
    shift = rng.permutation([rng.uniform(-2.5, 2.5), 0])
    moved = scipy.fft.ifft2(fourier_shift(scipy.fft.fft2(fat), shift))
    return anatomy - fat + moved * complex(np.exp(1j * rng.normal(0, 0.8)))


def _with_flow(anatomy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Small vessels, each with a brightness and a phase of its own."""
    rows, columns = _places(anatomy.shape, (2, 2))
    for _ in range(rng.integers(3, 20)):
        row, column = ((rng.random(2) - 0.5) * anatomy.shape).tolist()
        radius = log_uniform(rng, 0.6, 3)
        inside = _plateau(((rows - row) ** 2 + (columns - column) ** 2) / radius**2)
        anatomy = anatomy * (1 + inside * complex(rng.uniform(0, 2) * np.exp(1j * rng.normal(0, 1.2)) - 1))
    return anatomy


def _with_susceptibility(anatomy: np.ndarray, bright: float, rng: np.random.Generator) -> np.ndarray:
    """Veins, bone and fat turn the phase, in themselves and by their dipole fields around them."""
    rows, columns = scipy.fft.fftfreq(len(anatomy))[:, None], scipy.fft.rfftfreq(anatomy.shape[1])
    kernel = rng.normal() + rng.normal() * np.cos(2 * (np.arctan2(rows, columns) + rng.uniform(0, np.pi)))
    kernel *= 1 - np.exp(-(rows**2 + columns**2) / log_uniform(rng, 0.02, 0.2) ** 2)
    sources = np.log(np.abs(anatomy) / bright + log_uniform(rng, 0.05, 0.4))
    phase = scipy.fft.irfft2(scipy.fft.rfft2(sources) * kernel, anatomy.shape)
    phase *= log_uniform(rng, 0.05, 0.7) * (1 + 0.7 * smooth_field(anatomy.shape, 5, rng))
    return anatomy * np.exp(1j * phase).astype(np.complex64)


def _with_decay(anatomy: np.ndarray, bright: float, rng: np.random.Generator) -> np.ndarray:
    """Signal fades and turns while k-space is measured, which gives edges an imaginary part and ringing.

    It does so along the readout and from echo to echo of a train, and otherwise in each tissue and place.
    """
    frequencies = 2 * scipy.fft.fftfreq(len(anatomy))[:, None], 2 * scipy.fft.fftfreq(anatomy.shape[1])
    echoes = rng.permutation([1000, rng.choice([2, 4, 8, 1000])])
    in_time = [np.round(along * count) / count for along, count in zip(frequencies, echoes, strict=True)]
    terms = [term for time in in_time for term in (time, 0.5j * np.abs(time), 0.5j * time**2, 0.3j * time)]
    sizes = log_uniform(rng, 0.08, 0.7) * rng.normal(size=len(terms))
    fading = sum(rng.uniform(0, 0.8) * np.abs(time) ** 1.5 for time in in_time) * (rng.random() < 0.5)
    spectrum, versions = scipy.fft.fft2(anatomy) * np.exp(-fading), []
    for _ in range(2):
        exponent = sum(size * rng.normal(1, 0.5) * term for size, term in zip(sizes, terms, strict=True))
        versions.append(scipy.fft.ifft2(spectrum * np.exp(exponent - np.log(np.cosh(exponent.real)))))
    tissue = rng.normal(0, 3) * (gaussian_filter(np.abs(anatomy), 1.5) / bright - 0.5)
    share = (1 + np.tanh(tissue + smooth_field(anatomy.shape, 3, rng))) / 2
    return (versions[0] * share + versions[1] * (1 - share)).astype(np.complex64)


def _loop_fields(count: int, rows: np.ndarray, columns: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(coil, row, column): the transverse fields of wire loops that face the field of view."""
    arc = 2 * np.pi * (1 if rng.random() < 0.8 else rng.uniform(0.4, 0.8))
    angles = rng.uniform(0, 2 * np.pi) + arc * (np.arange(count) + rng.normal(0, 0.15, count)) / count
    outward = np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)
    along = np.cross(outward, [0, 0, 1])
    radius = log_uniform(rng, 0.25, 1.0) * (8 / count) ** 0.25
    to_edge = np.abs(outward).max(-1, keepdims=True) ** -rng.uniform(0.4, 1)
    centres = outward * to_edge * (1 + log_uniform(rng, 0.03, 0.9)) * [columns.max(), rows.max(), 0]
    centres[:, 2] = rng.uniform(0, 0.5) * rng.choice([-1, 1], count)
    turn = np.linspace(0, 2 * np.pi, _WIRE_PIECES + 1)[:, None, None]
    corners = (centres + radius * (np.cos(turn) * along + np.sin(turn) * [0, 0, 1])).astype(np.float32)
    (mx, my, mz), (dx, dy, dz) = (
        np.moveaxis(part, -1, 0)[..., None, None]
        for part in ((corners[1:] + corners[:-1]) / 2, np.diff(corners, axis=0))
    )
    x, y = columns - mx, rows - my
    square = x**2 + (y**2 + mz**2 + np.float32(0.03))
    falloff = 1 / (square * np.sqrt(square))
    bx, by, bz = ((part * falloff).sum(0) for part in (-dy * mz - dz * y, dz * x + dx * mz, dx * y - dy * x))
    return bx + 1j * (by if rng.random() < 0.7 else bz)  # the main field crosses the slice, or lies in it


def _coils(
    count: int, canvas: tuple[int, ...], view: tuple[int, int], rng: np.random.Generator
) -> np.ndarray:
    """With their shading, and all the smooth phase of a scan."""
    rows, columns = _places(canvas, view)
    coils = _loop_fields(count, rows, columns, rng)
    wave = rng.uniform(0, 1) ** 2

    def field(bumps: int) -> np.ndarray:
        return smooth_field(canvas, bumps, rng)

    # At high field, waves in the tissue bend each coil's pattern.
    coils = np.stack([coil * (1 + wave * 0.3 * (field(3) + 1j * field(3))) for coil in coils])
    gains = np.exp(rng.normal(0, 0.2, count) + 2j * np.pi * rng.random(count))
    coils *= gains.astype(np.complex64)[:, None, None]
    strength = np.linalg.norm(coils, axis=0)
    shading = np.minimum(strength / np.median(strength), 4) ** max(rng.uniform(-0.4, 1), 0)
    ramp = rng.normal(0, 1.2, 2).tolist()
    phase = ramp[0] * rows + ramp[1] * columns + log_uniform(rng, 0.1, 1.5) * field(3)
    return coils * (shading / strength * np.exp(1j * phase))


def _through_slice(anatomy: np.ndarray, coils: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Coil images of a slice in whose depth both anatomy and coils change, so that no one image fits all."""
    if rng.random() < 0.5:
        return coils * anatomy
    tilts = (smooth_field(anatomy.shape, 3, rng) for _ in range(2))
    change = sum(tilt * slope for tilt, slope in zip(tilts, np.gradient(anatomy), strict=True))
    falloffs = np.stack([smooth_field(anatomy.shape, 3, rng) for _ in coils]) * white((len(coils), 1, 1), rng)
    return coils * (anatomy + log_uniform(rng, 0.005, 0.08) * falloffs * change)


def _folded(canvas: np.ndarray, view: tuple[int, int]) -> np.ndarray:
    folded = np.zeros((*canvas.shape[:-2], *view), canvas.dtype)
    rows, columns = ((np.arange(n) - (n - m) // 2) % m for n, m in zip(canvas.shape[-2:], view, strict=True))
    np.add.at(folded.T, (columns[:, None], rows), canvas.T)
    return folded


def white(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def simulate(image: np.ndarray, kind: Kind, data: ConfigDict, rng: np.random.Generator) -> TrainingScan:
    """A scan of part of a magnitude image (row, column) in [0, 1]."""
    view = kind.shape
    folds = rng.random() < 0.6  # or else the anatomy is cut off at the edge
    rows, columns = (round(share * size) * folds for share, size in zip(kind.margins, view, strict=True))
    anatomy, lesions = _anatomy(image, view, (rows, columns), data, rng)
    bright = float(np.percentile(np.abs(anatomy), 99)) + 1e-6
    anatomy = _with_susceptibility(anatomy, bright, rng) if rng.random() < 0.6 else anatomy
    anatomy = _with_shifted_fat(anatomy, bright, rng) if rng.random() < 0.45 else anatomy
    anatomy = _with_decay(anatomy, bright, rng) if rng.random() < 0.8 else anatomy
    anatomy = _with_flow(anatomy, rng) if rng.random() < 0.3 else anatomy
    grain = log_uniform(rng, 0.004, 0.04) * (rng.random() < 0.35)  # noise that all coils see alike
    anatomy = anatomy + bright * grain * white(anatomy.shape, rng)
    if rng.random() < 0.2:  # a long echo time in a poorly shimmed field
        anatomy *= np.exp(
            1j * log_uniform(rng, 0.5, 3) * smooth_field(anatomy.shape, int(rng.integers(4, 9)), rng)
        )
    more_coils = int(rng.integers(2, max(kind.coils, 2) + 1))  # which are compressed away
    count = kind.coils + more_coils * (kind.coils >= 8 and rng.random() < 0.4)
    coil_images = _through_slice(anatomy, _coils(count, anatomy.shape, view, rng), rng)

    mixing = np.eye(count) + rng.uniform(0, 0.35) * white((count, count), rng) / np.sqrt(count)
    level = bright * log_uniform(rng, 0.002, 0.06) / np.sqrt(count / 2)

    def scanned(coil_images: np.ndarray) -> np.ndarray:
        noise = np.tensordot(np.complex64(level * mixing), white((count, *view), rng), 1)
        images = (_folded(coil_images, view) if rows or columns else coil_images) + noise
        return centred_fft(images).astype(np.complex64)

    calibration = None
    if kind.layout == "separate":
        mask = np.broadcast_to((np.arange(view[1]) - view[1] // 2) % rng.choice([2, 3, 3, 4]) == 0, view)
        other = coil_images * (np.abs(anatomy) / bright + 0.05) ** rng.uniform(-0.7, 0.5)
        lines, moved = int(rng.integers(8, 17)), rng.normal(0, 0.6, 2) * (rng.random() < 0.3)  # in pixels
        turns = sum(
            by * offsets / size
            for by, offsets, size in zip(moved, offsets_from_centre(view), view, strict=True)
        )
        calibration = (scanned(other) * np.exp(2j * np.pi * turns).astype(np.complex64))[
            ..., view[1] // 2 - lines : view[1] // 2 + lines
        ]
    else:
        mask = random_mask("", view, kind.layout, rng)
    return TrainingScan(scanned(coil_images), mask, calibration, _folded(lesions.astype(np.float32), view))
