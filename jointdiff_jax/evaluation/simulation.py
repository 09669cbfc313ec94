"""A simulated multi-coil scan of a magnitude image."""

import gzip

import jax.numpy as jnp
import numpy as np

from jointdiff_jax.physics.fourier import centred_fft


def sample_head() -> np.ndarray:
    """The head MRI (256, 256) among matplotlib's sample data, in [0, 1]."""
    from matplotlib import cbook

    with gzip.open(str(cbook.get_sample_data("s1045.ima.gz", asfileobj=False))) as file:
        head = np.frombuffer(file.read(), ">u2").reshape(256, 256).astype(np.float32)
    return head / head.max()


def ring_of_coils(coils: int, shape: tuple[int, ...], distance: float = 1.6) -> np.ndarray:
    """Sensitivities (coil, row, column) of unit root sum of squares, from wires around the field of view."""
    along_rows, along_columns = (np.linspace(-1, 1, size) for size in shape)
    place = along_columns + 1j * along_rows[:, None]
    offset = place - distance * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    fields = offset / np.abs(offset) ** 3
    return (fields / np.linalg.norm(fields, axis=0)).astype(np.complex64)


def simulate_scan(
    image: np.ndarray, *, coils: int = 8, distance: float = 1.6, noise: float = 0.005, seed: int = 0
) -> np.ndarray:
    """Fully sampled k-space (coil, row, column) of an image, with noise of that deviation in each part."""
    kspace = np.asarray(centred_fft(jnp.asarray(image * ring_of_coils(coils, image.shape, distance))))
    real, imaginary = np.random.default_rng(seed).normal(0, noise, (2, *kspace.shape))
    return (kspace + real + 1j * imaginary).astype(np.complex64)
