"""Small fully sampled scans. They share one shape, so that the tests share their compiled programs."""

import csv
from typing import NamedTuple

import h5py
import numpy as np

from jointdiff_jax.cli.main import main
from jointdiff_jax.prior.model import Prior
from tests.io.builders import fft, header_xml

SHAPE = (41, 36)
COILS = 4


def smooth_maps():
    """(coil, row, column), of unit root sum of squares."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in SHAPE), indexing="ij")
    angles = 2 * np.pi * np.arange(COILS)[:, None, None] / COILS + 0.3
    maps = np.exp((1 + 0.6j) * (y * np.cos(angles) + x * np.sin(angles)) + 1j * angles)
    return maps / np.linalg.norm(maps, axis=0)


def phantom(slices=1, seed=0):
    """complex64 k-space (slice, coil, row, column) of an ellipse with discs; each slice is brighter."""
    rng = np.random.default_rng(seed)
    y, x = np.meshgrid(*(np.linspace(-1, 1, size) for size in SHAPE), indexing="ij")
    images = np.tile(0.5 * (np.hypot(y / 0.8, x / 0.7) < 1), (slices, 1, 1))
    for number, image in enumerate(images):
        for centre_y, centre_x in rng.uniform(-0.4, 0.4, (3, 2)):
            image += rng.uniform(0.2, 0.4) * (np.hypot(y - centre_y, x - centre_x) < 0.2)
        image *= 1 + number
    noise = rng.normal(size=(slices, COILS, *SHAPE, 2)) @ [2e-3, 2e-3j]
    return (fft(images[:, None] * smooth_maps()) + noise).astype(np.complex64)


def write_scan(path, *, slices=1, seed=0, contrast=None, crop=None):
    """A fully sampled file in fastMRI's layout."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["kspace"] = phantom(slices, seed)
        file["ismrmrd_header"] = header_xml((*SHAPE, 1), (*(crop or SHAPE), 1))
        file.attrs.update({"acquisition": contrast} if contrast else {})
    return path


def run(*words):
    return main([str(word) for word in words])


def read_rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def use_as_any_prior(monkeypatch, make):
    monkeypatch.setattr("jointdiff_jax.pipeline.options.load_prior", lambda _path: make())


def gaussian_prior():
    """A stand-in for a trained prior that compiles at once."""
    return Prior.of(_Shrinkage(), architecture={}, window=None, card={"name": "gaussian"})


class _Shrinkage(NamedTuple):
    """The exact denoiser for independent Gaussian pixels."""

    variance: float = 0.2
    channels = 1
    size_multiple = 1

    def __call__(self, images, sigma):
        return images * self.variance / (self.variance + sigma[:, None, None] ** 2)
