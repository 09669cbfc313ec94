import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.special
from flax import nnx

from jointdiff_jax.prior import fir
from jointdiff_jax.prior.model import build_network
from jointdiff_jax.prior.ncsnpp_layers import GroupNorm
from tests.training.builders import (
    TINY_COMPACT,
    TINY_NCSNPP,
    flat,
    random_network,
)

KERNEL = np.outer([1, 3, 3, 1], [1, 3, 3, 1]) / 64
ONE_LEVEL = {"widths": [4]}  # compiles sooner
apply = jax.jit(lambda network, *inputs: network(*inputs))


def normal(*shape):
    return np.random.default_rng(1).standard_normal(shape, np.float32)


def inputs_for(network):
    return normal(2, 8, 12, network.channels), np.float32([[0.05], [3]]).repeat(network.channels, axis=1)


def count(tree):
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


@pytest.mark.parametrize(
    ("options", "total", "fixed"), [({}, 11_951_041, 64), ({"widths": (128, 256, 256, 256)}, 61_433_601, 128)]
)
def test_ncsnpp_has_the_papers_parameters(options, total, fixed):
    network = nnx.eval_shape(lambda: build_network({"name": "ncsnpp", **options}))
    assert count(network) == total
    assert count(nnx.state(network, nnx.Param)) == total - fixed


def test_fir_resampling_is_convolution_with_the_kernel():
    image = normal(6, 10)
    stuffed = np.kron(image, [[4, 0], [0, 0]])
    for resample, expected in (
        (fir.downsample, scipy.signal.convolve2d(image, KERNEL)[2:-1:2, 2:-1:2]),
        (fir.upsample, scipy.signal.convolve2d(stuffed, KERNEL)[1:-2, 1:-2]),
        (lambda x: fir.blur(x, padding=2), scipy.signal.convolve2d(image, KERNEL)[1:-1, 1:-1]),
    ):
        np.testing.assert_allclose(jax.jit(resample)(image[None, ..., None])[0, ..., 0], expected, atol=1e-6)


@pytest.mark.parametrize(("rows", "width", "groups"), [(5, 8, 2), (132, 64, 16), (128, 192, 32)])
def test_group_norm(rows, width, groups):
    x = 3 * normal(2, rows, 3, width) + np.linspace(-2, 4, width, dtype=np.float32)
    grouped = x.reshape(2, -1, groups, width // groups).astype(float)
    expected = (grouped - grouped.mean((1, 3), keepdims=True)) / grouped.std((1, 3), keepdims=True)
    np.testing.assert_allclose(apply(GroupNorm(width), x), expected.reshape(x.shape), atol=1e-4)


def test_attention_mixes_pixels_by_softmax():
    attention, x = random_network(TINY_NCSNPP).attention, normal(1, 3, 4, 8)

    def linear(layer, values):
        return values @ np.asarray(layer.kernel[...]) + np.asarray(layer.bias[...])

    pixels = np.asarray(apply(attention.norm, x)).reshape(12, 8)
    query, key, value = (linear(layer, pixels) for layer in (attention.query, attention.key, attention.value))
    mixed = linear(attention.out, scipy.special.softmax(query @ key.T / 8**0.5, axis=1) @ value)
    np.testing.assert_allclose(apply(attention, x), (x + mixed.reshape(x.shape)) / 2**0.5, atol=1e-5)


def test_ncsnpp_divides_its_output_by_sigma_for_the_score():
    network = random_network(TINY_NCSNPP)
    network.tail.kernel[...] *= 0
    images, sigma = inputs_for(network)
    score = (apply(network, images, sigma) - images) / sigma[:, None, None] ** 2
    np.testing.assert_allclose(score * sigma[:, None, None], float(network.tail.bias[0]), atol=1e-4)


def test_ncsnpp_centres_its_input():
    """Only an image of one half, which 2 x - 1 turns into zeros, hides the first layer's weights."""
    network, other = random_network(TINY_NCSNPP), random_network(TINY_NCSNPP)
    other.head.kernel[...] *= 2
    images, sigma = inputs_for(network)
    grey = np.full_like(images, 0.5)
    np.testing.assert_array_equal(apply(network, grey, sigma), apply(other, grey, sigma))
    # Doubling the contrast around that grey is doubling those weights, once the other way in is closed.
    network.pyramid[0].conv.kernel[...] *= 0
    other.pyramid[0].conv.kernel[...] *= 0
    np.testing.assert_allclose(
        apply(network, 2 * images - 0.5, sigma) - (2 * images - 0.5),
        apply(other, images, sigma) - images,
        atol=1e-4,
    )


def test_ncsnpp_is_told_the_noise_level():
    network = random_network(TINY_NCSNPP)
    images, sigma = inputs_for(network)
    one, other = ((apply(network, images, s) - images) / s[:, None, None] for s in (sigma, 2 * sigma))
    assert np.abs(one - other).max() > 1e-3


@pytest.mark.parametrize("architecture", [TINY_COMPACT, TINY_NCSNPP], ids=["compact", "ncsnpp"])
class TestEveryNetwork:
    def test_examples_do_not_affect_each_other(self, architecture):
        network = random_network(architecture)
        images, sigma = inputs_for(network)
        forwards, backwards = apply(network, images, sigma), apply(network, images[[1, 1]], sigma[[1, 1]])
        assert forwards.shape == images.shape
        np.testing.assert_allclose(forwards[1], backwards[0], atol=1e-5)

    def test_bfloat16_is_close_to_float32(self, architecture):
        architecture = architecture | ONE_LEVEL
        images, sigma = inputs_for(random_network(architecture))
        exact, rough = (
            np.asarray(apply(random_network(architecture, dtype=dtype), images, sigma))
            for dtype in ("float32", "bfloat16")
        )
        assert rough.dtype == np.float32
        assert 0 < np.linalg.norm(rough - exact) < 0.03 * np.linalg.norm(exact - images)

    def test_remat_computes_the_same_and_keeps_less(self, architecture):
        plain, lean = (random_network(architecture | ONE_LEVEL, remat=remat) for remat in (False, True))
        inputs = inputs_for(plain)

        def kept_for_the_gradient(network):
            return count(jax.eval_shape(lambda n: jax.vjp(lambda n: jnp.sum(n(*inputs)), n)[1], network))

        assert kept_for_the_gradient(lean) < kept_for_the_gradient(plain)
        np.testing.assert_allclose(flat(apply(lean, *inputs)), flat(apply(plain, *inputs)), atol=1e-5)
