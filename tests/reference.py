"""NumPy references and small scans, written apart from the code that they check."""

import numpy as np

from jointdiff_jax.evaluation.simulation import sample_head, simulate_scan


def random_complex(shape, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return (real + 1j * imaginary).astype(np.complex64)


def relative_error(actual, expected):
    actual, expected = np.asarray(actual, np.complex128), np.asarray(expected, np.complex128)
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def grid_trajectory(shape):
    return np.stack(np.meshgrid(*((np.arange(n) - n // 2) / n for n in shape), indexing="ij"), axis=-1)


def direct_dft(images, trajectory):
    rows, columns = (
        np.exp(-2j * np.pi * trajectory[..., axis, None].astype(float) * (np.arange(n) - n // 2))
        for axis, n in enumerate(images.shape[-2:])
    )
    return np.einsum("...rc,abr,abc->...ab", images, rows, columns, optimize=True) / np.sqrt(
        np.prod(images.shape[-2:])
    )


def coil_images(kspace):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (-2, -1)), norm="ortho"), (-2, -1))


def to_kspace(images):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="ortho"), (-2, -1))


def rss_image(kspace):
    return np.linalg.norm(coil_images(kspace), axis=-3)


def small_head():
    """(63, 60): odd, not square, and clear of the edges."""
    return sample_head().reshape(64, 4, 64, 4).mean((1, 3))[:63, 2:62]


def small_scan(coils=4, seed=0, noise=0.003):
    return simulate_scan(np.roll(small_head(), seed, axis=0), coils=coils, noise=noise, seed=seed)


def assert_above(measured, floor):
    """For quality figures. `pytest -rP` shows them, so that each floor can stay just under its figure."""
    print(f"measured {measured:.2f}, floor {floor}")
    assert measured > floor


def regular_lines(size, step, centre=0):
    """Every `step`th line through the middle, and `centre` adjacent ones there."""
    line = np.arange(size) - size // 2
    return (line % step == 0) | (np.abs(line + 0.5) < centre / 2)
