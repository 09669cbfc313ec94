import jax
import numpy as np
import pytest
from scipy.signal import correlate

from jointdiff_jax import load_prior
from jointdiff_jax.prior.convolution import by_tiles, with_quick_gradients
from tests.reference import relative_error
from tests.training.builders import random_network


@pytest.mark.parametrize("shape", [(8, 12), (5, 7), (1, 2), (14, 3)])
def test_tiles_give_scipys_correlation(shape):
    rng = np.random.default_rng(0)
    images, kernel = rng.standard_normal((2, *shape, 3), np.float32), rng.standard_normal((3, 3, 3, 4))
    padded = np.pad(images, ((0, 0), (1, 1), (1, 1), (0, 0)))
    expected = np.concatenate([correlate(padded, kernel[None, ..., out], "valid") for out in range(4)], -1)
    assert relative_error(by_tiles(images, kernel.astype(np.float32)), expected) < 2e-6


def test_tiles_have_the_direct_convolutions_gradients():
    rng = np.random.default_rng(0)
    images, kernel, outer = (
        rng.standard_normal(shape, np.float32) for shape in ((2, 5, 7, 3), (3, 3, 3, 4), (2, 5, 7, 4))
    )

    def direct(images, kernel):
        return jax.lax.conv_general_dilated(
            images, kernel, (1, 1), "SAME", None, None, ("NHWC", "HWIO", "NHWC")
        )

    for found, expected in zip(
        *(jax.vjp(own, images, kernel)[1](outer) for own in (by_tiles, direct)), strict=True
    ):
        assert relative_error(found, expected) < 1e-5


def test_a_network_gives_the_same_by_tiles():
    network = load_prior().network
    inputs = np.random.default_rng(0).random((1, 24, 40, 2), np.float32), np.full((1, 2), 0.1, np.float32)
    run = jax.jit(lambda network: network(*inputs))
    tiled = with_quick_gradients(network)
    assert relative_error(run(tiled), run(network)) < 2e-6
    assert [run.lower(each).as_text().count("call @by_tiles") for each in (network, tiled)] == [0, 14]


def test_strided_layers_stay_as_they_are():
    network = random_network({"name": "ncsnpp", "widths": [16, 16], "blocks": 1})
    inputs = np.random.default_rng(0).random((1, 32, 64, 1), np.float32), np.full((1, 1), 0.1, np.float32)
    run = jax.jit(lambda network: network(*inputs))
    assert relative_error(run(with_quick_gradients(network)), run(network)) < 1e-4
