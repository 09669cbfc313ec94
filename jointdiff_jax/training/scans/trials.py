"""Scans with a known truth, for the critic: on and off the grid, alone and in series, sound and flawed."""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft, offsets_from_centre
from jointdiff_jax.physics.gridding import to_samples
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from jointdiff_jax.training.data.patches import log_uniform
from jointdiff_jax.training.scans.masks import random_mask
from jointdiff_jax.training.scans.simulation import Kind, TrainingScan, smooth_field, white

_HAZARDOUS, _FRAMES, _SPOKES = 0.3, 4, 48
_to_samples = tuned_jit(to_samples)


class Trial(NamedTuple):
    arguments: dict[str, Any]  # of `prepare`
    truth: np.ndarray  # (frame, row, column)


def _bump(shape: tuple[int, ...], width: float, rng: np.random.Generator, reach: float = 0.3) -> np.ndarray:
    rows, columns = (
        at - rng.uniform(-reach, reach) * size
        for at, size in zip(offsets_from_centre(shape), shape, strict=True)
    )
    return np.exp(-np.minimum((rows**2 + columns**2) / width**2, 30))


def _with_hazard(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A sound scan that is hard: it has a steep field as beside a sinus, or a small bright marker."""
    if rng.random() < 0.5:
        return images * np.exp(
            1j * log_uniform(rng, 5, 40) * _bump(images.shape[1:], rng.uniform(8, 20), rng)
        )
    place, magnitude = _bump(images.shape[1:], 1.0, rng, 0.47), np.linalg.norm(images, axis=0)
    # It may lie in the air, and is then seen by the coils as the nearest anatomy is.
    nearby = (images / (ndimage.distance_transform_edt(place < place.max()) + 2) ** 2).reshape(
        len(images), -1
    )
    coils = np.linalg.eigh(nearby @ nearby.conj().T)[1][:, -1, None, None]
    return images + log_uniform(rng, 2, 25) * np.percentile(magnitude, 99) * coils * (place > 0.05)


def _with_flaw(kspace: np.ndarray, mask: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Lines are columns here."""
    (rows, columns), shape, flaw = offsets_from_centre(mask.shape), mask.shape, rng.integers(6)
    along, size = 2 * np.pi * rows / shape[0], log_uniform(rng, 0.05, 1)
    if flaw == 0:  # breathing, more or less slowly
        turns = ndimage.gaussian_filter1d(rng.normal(size=(2, shape[1])), log_uniform(rng, 0.2, 4))
        return kspace * np.exp(1j * size * (turns[0] + turns[1] * along) / turns.std())
    if flaw == 1:  # a ghost
        return kspace * np.exp(
            0.5j * size * (-1) ** mask.any(0).cumsum() * (rng.normal() + rng.normal() * along)
        )
    if flaw == 2:  # sparks, also near the centre
        odds = (mask / (1 + rows**2 + columns**2) ** rng.uniform(0, 1.5)).ravel()
        hit = np.isin(range(mask.size), rng.choice(mask.size, rng.integers(1, 5), p=odds / odds.sum()))
        return kspace + 0.4 * size * np.abs(kspace).max() * hit.reshape(shape) * white(
            (len(kspace), 1, 1), rng
        )
    if flaw == 3:  # a second slice, or anatomy from beyond the edge
        other = np.roll(centred_ifft(kspace)[::-1, ::-1], rng.integers(shape[1]), 2)
        return kspace + size * centred_fft(
            other * (_bump(shape, 2, rng, 0.5) * 3 if rng.random() < 0.5 else 1)
        )
    # A patient who moves for some lines, or for good.
    shift = rng.normal(0, 4 * size, 2)
    during = columns > rng.normal(0, 8) if flaw == 4 else rng.random(shape[1]) < rng.uniform(0.05, 0.25)
    return np.where(
        during, kspace * np.exp(1j * (shift[0] * along + 2 * np.pi * shift[1] * columns / shape[1])), kspace
    )


def _spokes(images: np.ndarray, flawed: float, rng: np.random.Generator) -> dict[str, Any]:
    """Some are repeated, so that any number of them has one shape."""
    shape, order = images.shape[1:], np.arange(_SPOKES) % rng.integers(10, _SPOKES + 1)
    points, flaw = golden_angle_radial(_SPOKES, shape), rng.integers(4) if rng.random() < 2 * flawed else -1
    size, draws = log_uniform(rng, 0.05, 2), rng.normal(size=(3, _SPOKES, 1))

    def measured(images: np.ndarray, points: np.ndarray = points) -> np.ndarray:
        samples = _to_samples(points.astype(np.float32), images.astype(np.complex64))
        return np.asarray(samples) / images[0].size ** 0.5

    samples = measured(images)
    if flaw == 0:  # breathing
        samples = samples * np.exp(
            0.5j * size * (draws[0] + 20 * (points * draws[1:].T.swapaxes(0, 1)).sum(-1))
        )
    elif flaw == 1:  # wrong angles
        turned = (points @ [1, 1j]) * np.exp(0.2j * size * draws[0])
        samples = measured(images, np.stack([turned.real, turned.imag], -1))
    elif flaw > 1:  # a part is off resonance, or changes from spoke to spoke as blood does
        turns = 5 * np.linspace(-1, 1, points.shape[1]) if flaw == 2 else draws[0]
        part = measured(images * _bump(shape, rng.uniform(5, 40), rng))
        samples = samples + (np.exp(1j * size * turns) - 1) * part
    return {
        "kspace": samples[:, order],
        "trajectory": points[order],
        "matrix": shape,
        "correct_delays": False,
    }


def _as_series(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each tissue decays, fills or turns in its own way."""
    tissue = ndimage.gaussian_filter(magnitude := np.linalg.norm(images, axis=0), 1) / magnitude.max()
    rates = [np.sin(rng.uniform(2, 8) * tissue + 2 * smooth_field(tissue.shape, 4, rng)) for _ in range(2)]
    rate = log_uniform(rng, 0.03, 0.3) * rates[0] + 1j * log_uniform(rng, 0.03, 2) * rates[1]
    frames = images * np.exp(np.arange(_FRAMES)[:, None, None, None] * rate)
    return frames + log_uniform(rng, 0.001, 0.01) * magnitude.max() * white(frames.shape, rng)


def trial_of(scan: TrainingScan, kind: Kind, flawed: float, rng: np.random.Generator) -> Trial:
    """From a fully sampled scan, with a flaw by the chance `flawed`.

    Its kind decides what it can become, so that few programs are compiled.
    """
    images, mask, shape = centred_ifft(scan.kspace), scan.mask, scan.mask.shape
    images = _with_hazard(images, rng) if rng.random() < _HAZARDOUS and scan.calibration is None else images
    if kind.layout == "points" and kind.coils < 8:
        choice = rng.random()
        if choice < 0.35:
            return Trial(_spokes(images, flawed, rng), np.linalg.norm(images, axis=0)[None])
        if choice < 0.55:
            frames = _as_series(images, rng)
            masks = np.stack([random_mask("", shape, "columns", rng) for _ in frames])
            return Trial(
                {"kspace": centred_fft(frames), "mask": masks, "series": True}, np.linalg.norm(frames, axis=1)
            )
        if choice < 0.75:  # partial Fourier along the readout too
            mask = random_mask("", shape, "columns", rng) & (
                offsets_from_centre(shape)[0] > -shape[0] * rng.uniform(0.1, 0.35)
            )
    if kind.coils == 2 and rng.random() < 0.6:  # one coil, often with all its lines
        images, mask = images[:1], mask | (rng.random() < 0.5)
    kspace, calibration = centred_fft(images), scan.calibration
    if rng.random() < flawed:
        turned = (lambda x: x.swapaxes(-1, -2)) if kind.layout == "rows" else (lambda x: x)
        if calibration is not None and rng.random() < 0.6:  # of coils that have moved
            ramp = offsets_from_centre(calibration.shape)[1] * rng.normal(0, 0.1, (len(calibration), 1, 1))
            calibration = calibration * np.exp(1j * log_uniform(rng, 0.2, 3) * ramp)
        else:
            kspace = turned(_with_flaw(turned(kspace), turned(mask), rng))
    return Trial(
        {"kspace": kspace, "mask": mask, "calibration": calibration}, np.linalg.norm(images, axis=0)[None]
    )
