"""`Prior` adapts any network to single real or complex images of any size."""

import dataclasses

import jax
import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.metrics import psnr
from jointdiff_jax.prior.file import load_prior
from jointdiff_jax.prior.model import Prior, build_network
from jointdiff_jax.prior.schedule import denoise, geometric, score
from tests.reference import assert_above, random_complex, small_head
from tests.training.builders import TINY_COMPACT, random_prior


@dataclasses.dataclass
class Wiener:
    """The exact denoiser for white Gaussian images of unit variance."""

    channels: int
    size_multiple: int = 4

    def __call__(self, images, sigma):
        assert images.shape[1] % 4 == images.shape[2] % 4 == 0
        assert (images.shape[0], images.shape[3]) == sigma.shape == (len(sigma), self.channels)
        return images / (1 + sigma[:, None, None] ** 2)


def image_of(kind):
    parts = np.random.default_rng(0).standard_normal((2, 7, 10), np.float32)
    return parts[0] if kind == "real" else parts[0] + 1j * parts[1]


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("kind", ["real", "complex"])
def test_a_gaussian_denoiser_gives_the_gaussian_score(channels, kind):
    prior, image = Prior.of(Wiener(channels), architecture={}, window=None, card={}), image_of(kind)
    result = jax.jit(lambda image: score(prior, image, 0.5))(image)
    assert result.dtype == image.dtype
    np.testing.assert_allclose(result, -image / 1.25, atol=1e-5)


def test_a_prior_is_an_argument_of_jit_and_new_weights_do_not_recompile():
    traces = []

    @jax.jit
    def denoise(prior, image):
        traces.append(prior)
        return prior(image, 0.1)

    prior, image = random_prior(TINY_COMPACT), image_of("complex")
    other = jax.tree.map(lambda weight: jax.device_put(np.asarray(weight) / 2), prior)
    assert not np.allclose(denoise(prior, image), denoise(other, image))
    assert len(traces) == 1


def test_the_schedule_is_geometric():
    np.testing.assert_allclose(
        geometric(378, 0.01, np.linspace(0, 1, 9)), np.geomspace(378, 0.01, 9), rtol=1e-5
    )


def test_an_unknown_network_is_refused():
    with pytest.raises(InputError, match="compact, ncsnpp"):
        build_network({"name": "unet"})


def test_the_bundled_prior_denoises_at_any_scale_and_in_batches():
    clean, scales = small_head() / small_head().max(), np.float32([1, 1e-6, 0.1, 0.45, 2.4, 10, 1e7])
    noisy = (clean + 0.03 * random_complex(clean.shape)).astype(np.complex64) * scales[:, None, None]
    found = np.abs(jax.jit(load_prior().__call__)(noisy, 0.03 * scales)) / scales[:, None, None]
    for image in found:
        assert_above(psnr(image, clean), 34.1)


def test_a_sampler_meets_the_network_at_its_own_scale():
    prior, image = Prior.of(Wiener(1), architecture={}, window=None, card={}), 100 * image_of("real")
    np.testing.assert_allclose(denoise(prior, image, 0.5), image / 1.25, 1e-6)
