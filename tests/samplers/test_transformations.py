"""What JAX users do to the two samplers that use the bundled prior."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

import jointdiff_jax as jd
from tests.reference import relative_error, small_scan

SAMPLERS = {
    "paper": (jd.sample_paper, jd.PaperSettings(steps=3, window=48)),
    "fast": (jd.sample_fast, jd.FastSettings(steps=3, temperature=0.5)),
}


@pytest.fixture(params=SAMPLERS)
def solve(request):
    sample, settings = SAMPLERS[request.param]
    return lambda key, fourier, kspace, prior: sample(
        key, jd.measure(fourier, kspace), prior, settings=settings
    )


def test_vmap_equals_slice_by_slice_and_the_seed_decides(solve):
    prior, keys = jd.load_prior(), jax.random.split(jax.random.key(0))
    kspace = np.stack([small_scan(seed=0), 1e3 * small_scan(seed=1)])
    masks = np.random.default_rng(0).random((2, 63, 60)) < 0.5
    masks[:, 28:36, 26:34] = True
    together = jax.jit(jax.vmap(solve, (0, 0, 0, None)))(keys, jd.CartesianFourier(masks), kspace, prior)

    def alone(key, index, jitted=jax.jit(solve)):  # noqa: B008
        return jitted(key, jd.CartesianFourier(masks[index]), kspace[index], prior).image

    for index in range(2):
        assert relative_error(together.image[index], alone(keys[index], index)) < 1e-3
    np.testing.assert_array_equal(alone(keys[0], 0), alone(keys[0], 0))
    assert relative_error(alone(keys[1], 0), alone(keys[0], 0)) > 2e-3


@pytest.mark.parametrize("precision", [np.complex64, np.complex128])
def test_64_bit_mode_gives_single_precision(solve, precision):
    with jax.enable_x64(True):
        fourier, kspace = jd.CartesianFourier(np.ones((63, 60), bool)), small_scan().astype(precision)
        assert (
            jax.eval_shape(solve, jax.random.key(0), fourier, kspace, jd.load_prior()).image.dtype
            == np.float32
        )


def test_fast_shows_a_prior_with_a_window_only_that_window():
    shapes = set()

    class Spy(NamedTuple):
        channels, size_multiple = 1, 1

        def __call__(self, images, sigma):
            shapes.add(images.shape[1:3])
            return images

    prior = jd.Prior.of(Spy(), architecture={}, window=48, card={})
    data = jd.measure(jd.CartesianFourier(np.ones((63, 60), bool)), small_scan())
    jax.eval_shape(jd.sample_fast, jax.random.key(0), data, prior)
    assert shapes == {(48, 48)}
