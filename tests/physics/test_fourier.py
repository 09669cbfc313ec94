import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jointdiff_jax import CartesianFourier, NonUniformFourier
from jointdiff_jax.physics.fourier import central_spectrum, from_central_spectrum
from jointdiff_jax.physics.masks import central_block
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from tests.reference import direct_dft, grid_trajectory, random_complex, relative_error, to_kspace


def cartesian(shape, mask_shape):
    mask = np.random.default_rng(1).random(mask_shape) < 0.5
    return CartesianFourier(jnp.asarray(mask)), grid_trajectory(shape), mask


def scattered(shape):
    return along(np.random.default_rng(2).uniform(-0.5, 0.5, (5, 41, 2)), shape)


def along(trajectory, shape):
    return NonUniformFourier.along(trajectory, shape), trajectory, 1


OPERATORS = {
    "points": lambda shape: cartesian(shape, shape),
    "columns": lambda shape: cartesian(shape, (1, shape[1])),
    "rows": lambda shape: cartesian(shape, (shape[0], 1)),
    "off-grid": scattered,
    "off-grid operator on the grid": lambda shape: along(grid_trajectory(shape), shape),
}


@pytest.mark.parametrize("shape", [(15, 12), (10, 21)])
@pytest.mark.parametrize("kind", OPERATORS)
def test_operator_against_a_direct_dft(kind, shape):
    fourier, trajectory, mask = OPERATORS[kind](shape)
    images, samples = random_complex((2, *shape)), random_complex((2, *trajectory.shape[:2]), 1)

    @jax.jit
    def apply(fourier):
        forward = fourier.forward(images)
        return (
            forward,
            fourier.adjoint(samples),
            fourier.normal(images),
            fourier.adjoint(fourier.weights * forward),
        )

    forward, adjoint, normal, composed = apply(fourier)
    assert relative_error(forward, mask * direct_dft(images, trajectory)) < 1e-4
    assert np.vdot(forward, samples) == pytest.approx(np.vdot(images, adjoint), rel=1e-4)
    assert relative_error(normal, composed) < 1e-4


def test_samples_on_the_grid_have_weight_one_and_repeats_share_it():
    grid = grid_trajectory((9, 12))
    fourier = NonUniformFourier.along(np.concatenate([grid, grid[:2]]), (9, 12))
    weights = fourier.weights
    # Averaging halves the noise of the two rows that were measured twice.
    np.testing.assert_allclose([fourier.coverage(), fourier.coverage(2)], [1, 8 / 9], atol=1e-3)
    np.testing.assert_allclose(weights[2:9], 1, atol=1e-3)
    np.testing.assert_allclose(np.concatenate([weights[:2], weights[9:]]), 0.5, atol=1e-3)


def test_gridding_keeps_the_units_of_a_smooth_image():
    shape = (33, 32)
    image = np.exp(-np.sum(grid_trajectory(shape) ** 2, axis=-1) / 0.02)
    trajectory = golden_angle_radial(89, shape)
    fourier = NonUniformFourier.along(trajectory, shape)
    gridded = jax.jit(fourier.adjoint)(fourier.weights * direct_dft(image, trajectory))
    assert relative_error(gridded, image) < 0.05


def test_off_grid_operator_works_under_vmap():
    trajectories = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 3, 17, 2)).astype(np.float32)
    images = random_complex((2, 9, 8))
    transform = jax.jit(jax.vmap(lambda k, image: NonUniformFourier.along(k, (9, 8)).forward(image)))
    expected = [direct_dft(image, k) for image, k in zip(images, trajectories, strict=True)]
    assert relative_error(transform(trajectories, images), expected) < 1e-4


@pytest.mark.parametrize(("shape", "kept"), [((63, 50), (41, 41)), ((9, 12), (32, 6))])
def test_the_central_spectrum_is_the_middle_of_the_fft(shape, kept):
    images = random_complex((2, *shape))
    expected = to_kspace(images)[:, *central_block(shape, kept)]
    assert relative_error(central_spectrum(images, kept), expected) < 1e-5
    back = from_central_spectrum(expected.astype(np.complex64), shape)
    assert np.vdot(images, back) == pytest.approx(np.vdot(expected, expected), rel=1e-4)
