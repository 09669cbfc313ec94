import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jointdiff_jax import CartesianFourier, coil_gradient, forward, image_gradient, measure
from jointdiff_jax.physics.noise import estimate_noise, frequencies, visible_noise
from tests.reference import coil_images, random_complex, relative_error, small_scan, to_kspace


@pytest.mark.parametrize("shape", [(1, 8, 8), (3, 7, 10), (64, 9, 5)])
def test_gradients_equal_jax_grad(shape):
    mask = np.random.default_rng(0).random(shape[1:]) < 0.6
    fourier, kspace = CartesianFourier(mask), mask * random_complex(shape, 1)
    image, coils = random_complex(shape[1:], 2).real, random_complex(shape, 3)
    measurement = jax.jit(measure)(fourier, kspace)

    def data_fit(image, coils):
        return jnp.sum(jnp.abs(forward(fourier, image, coils) - kspace / measurement.scale) ** 2) / 2

    by_image, by_coils = jax.jit(jax.grad(data_fit, (0, 1)))(image, coils)
    assert relative_error(jax.jit(image_gradient)(measurement, image, coils), by_image) < 1e-4
    assert relative_error(jax.jit(coil_gradient)(measurement, image, coils), by_coils.conj()) < 1e-4
    expected = mask * to_kspace(image * coils / np.linalg.norm(coils, axis=0))
    assert relative_error(jax.jit(forward)(fourier, image, coils), expected) < 1e-5


@pytest.mark.parametrize("scale", [1e-24, 1.0, 1e24])
def test_a_measurement_is_near_one_at_any_scale(scale):
    kspace = small_scan()
    measurement = jax.jit(measure)(
        CartesianFourier(np.ones(kspace.shape[1:], bool)), kspace * np.float32(scale)
    )
    assert 0.5 < np.linalg.norm(measurement.zero_filled, axis=0).max() < 2
    restored = np.asarray(measurement.zero_filled) * (float(measurement.scale) / scale)
    assert relative_error(restored, coil_images(kspace)) < 1e-5


def test_noise_level_is_found_among_the_measured_samples():
    kspace = small_scan(noise=0.05)
    mask = np.arange(kspace.shape[2]) % 3 == 0
    assert estimate_noise(kspace * mask, mask) == pytest.approx(0.05 * 2**0.5, rel=0.1)


def test_filtered_noise_is_found_in_the_image():
    noise = 0.05 * random_complex((1, 63, 60))
    kspace = (small_scan(coils=1, noise=0) + noise) * (frequencies((63, 60)) < 0.5)
    mask, deviation = np.ones((63, 60), bool), noise.std()
    kspace[0, 9, 40] += 9  # a spike
    assert estimate_noise(kspace, mask) == 0
    assert visible_noise(kspace, mask) == pytest.approx(deviation, rel=0.15)


def test_one_very_bright_pixel_stays_within_the_priors_range():
    image = np.ones((1, 40, 41))
    image[0, 5, 5] = 100
    measurement = jax.jit(measure)(CartesianFourier(np.ones((40, 41), bool)), to_kspace(image))
    assert np.abs(measurement.zero_filled).max() == pytest.approx(4, rel=1e-3)
