import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jointdiff_jax import reconstruct
from jointdiff_jax.metrics import psnr
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.model import measure
from jointdiff_jax.samplers.tv import TvSettings, charbonnier, sample_tv
from jointdiff_jax.sampling.patterns import make_mask
from tests.evaluation.builders import SHAPE, phantom
from tests.io.builders import fft, rss
from tests.reference import assert_above

MASK = make_mask("cartesian3_acl15", SHAPE)
solve = jax.jit(lambda measurement, settings: sample_tv(measurement, settings=settings))


def measured(kspace):
    return measure(CartesianFourier(jnp.asarray(MASK)), jnp.asarray(kspace * MASK))


def test_charbonnier_is_the_length_of_an_edge_times_its_height():
    step = np.zeros((5, 8), np.complex64)
    step[:, 3:] = 3 + 4j
    assert charbonnier(step, 0.0) == pytest.approx(5 * 5)
    assert charbonnier(step.T, 0.5) == pytest.approx(5 * np.hypot(5, 0.5) + 35 * 0.5)


@pytest.mark.parametrize(("real_image", "least"), [(False, 10.4), (True, 12.4)])
def test_it_explains_the_data_and_beats_zero_filling(real_image, least):
    kspace = phantom()[0]
    estimate = solve(measured(kspace), TvSettings(real_image=real_image))
    assert_above(psnr(estimate.image, rss(kspace)) - psnr(rss(kspace * MASK), rss(kspace)), least)
    assert np.linalg.norm(MASK * (fft(estimate.coil_images) - kspace)) < 0.05 * np.linalg.norm(MASK * kspace)
    np.testing.assert_allclose(np.linalg.norm(estimate.sensitivities, axis=0), 1, atol=1e-4)
    image = (estimate.coil_images * estimate.sensitivities.conj()).sum(0)
    assert (np.abs(image.imag).max() < 1e-5) == real_image


def test_a_larger_weight_gives_a_flatter_image():
    measurement = measured(phantom()[0])
    light, heavy = (solve(measurement, TvSettings(weight_start=w, weight_end=w)) for w in (1e-4, 0.05))
    assert charbonnier(heavy.image, 0.0) < 0.9 * charbonnier(light.image, 0.0)


def test_no_signal_gives_a_black_image():
    estimate = solve(measured(0 * phantom()[0]), TvSettings())
    assert not estimate.image.any() and np.isfinite(estimate.sensitivities).all()


def test_it_gains_on_a_real_head(real_data):
    kspace = np.load(real_data / "kspace" / "mprage_4ch.npz")["kspace"]
    kept = kspace * make_mask("cartesian4", kspace.shape[1:])
    assert_above(psnr(reconstruct(kept, method="tv").image, rss(kspace)) - psnr(rss(kept), rss(kspace)), 9.7)
