import warnings

import numpy as np
import pytest

from jointdiff_jax import load_prior, reconstruct
from jointdiff_jax.evaluation.simulation import simulate_scan
from jointdiff_jax.metrics import psnr
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.pipeline.prepare.corrections import find_delays
from jointdiff_jax.samplers.method import phase_to_spare
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.training.critic import falseness_of
from tests.reference import assert_above, coil_images, regular_lines, relative_error, rss_image, to_kspace

pytestmark = pytest.mark.usefixtures("full_compilation")


@pytest.mark.parametrize(("scan", "least"), [("lowres_16ch", 17.9), ("foldover_8ch", 12.1)])
def test_real_heads_gain_much_at_any_scale(real_data, scan, least):
    kspace = np.load(real_data / "kspace" / f"{scan}.npz")["kspace"]
    reference = rss_image(kspace)
    measured = kspace * make_mask("cartesian4", reference.shape)
    with warnings.catch_warnings(action="ignore"):
        result, tiny = reconstruct(measured), reconstruct(measured * np.float32(1e-12))
    assert_above(psnr(result.image, reference) - psnr(rss_image(measured), reference), least)
    is_nearly_false = falseness_of(result.image, reference, 0).max() > 0.8
    assert result.poor_fit_cause == tiny.poor_fit_cause == "shading" * bool(is_nearly_false)
    assert relative_error(tiny.image * 1e12, result.image) < 1e-4


def test_four_centre_lines_give_a_good_image(real_data):
    kspace = np.load(real_data / "kspace/lowres_16ch.npz")["kspace"]
    with warnings.catch_warnings(action="ignore"):
        result = reconstruct(kspace, make_mask("cartesian4_acl4", (96, 96)))
    assert_above(psnr(result.image, rss_image(kspace)), 38)


@pytest.mark.parametrize(("pattern", "is_wrong"), [("cartesian8", True), ("cartesian4_acl12", False)])
def test_a_false_dark_patch_is_warned_of(real_data, pattern, is_wrong):
    kspace = np.load(real_data / "kspace/lowres_16ch.npz")["kspace"]
    with warnings.catch_warnings(action="ignore"):
        result = reconstruct(kspace, make_mask(pattern, (96, 96)))
    darkest = (blur(result.image, 2.0) / blur(rss_image(kspace), 2.0))[30:70, 30:70].min()
    assert (darkest < 0.85, result.poor_fit_cause) == (is_wrong, "shading" * is_wrong)


def test_real_gradient_delays_are_those_that_their_authors_found(real_data):
    scan = np.load(real_data / "noncartesian/radial_delay_16ch.npz")
    np.testing.assert_allclose(find_delays(scan["kspace"], scan["traj"]), [-0.65, -0.61, 0], atol=0.04)


def test_regular_lines_at_very_high_snr(real_data):
    kspace = np.load(real_data / "kspace/lowres_16ch.npz")["kspace"]
    result = reconstruct(kspace, regular_lines(96, 2, 12))
    assert_above(psnr(result.image, rss_image(kspace)), 55.6)
    assert not result.poor_fit


def test_a_trunk_that_is_brightest_at_its_edge_is_not_taken_for_shifted(real_data):
    frames = np.load(real_data / "body/abdomen_20frames.npz")["images"]
    assert not reconstruct(to_kspace(frames)[:, None], method="zero-filled").poor_fit.any()


def test_a_reference_scan_holds_a_prior_that_swells_smooth_structure(real_data):
    kspace = np.load(real_data / "kspace/t2_4ch.npz")["kspace"][:, 64:192, 64:192]
    prior = load_prior()

    def swelling(image, sigma):
        phase = phase_to_spare(prior, image)  # which a function must take off itself
        denoised = phase * prior(image * phase.conj(), sigma)
        return denoised + 0.02 * blur(denoised, 4.0)

    result = reconstruct(kspace, regular_lines(128, 3), calibration=kspace[:, 32:96, 52:76], prior=swelling)
    assert_above(psnr(result.image, rss_image(kspace)), 43.4)


def test_paper_beats_zero_filling_on_a_head_that_touches_the_edges(real_data):
    images = coil_images(np.load(real_data / "kspace/t1_8ch.npz")["kspace"])
    kspace = to_kspace(images[:, 30:206, 18:162])[:, 40:136, 24:120]
    measured, reference = kspace * make_mask("gaussian4", (96, 96)), rss_image(kspace)
    result = reconstruct(measured, method="paper")
    assert_above(psnr(result.image, reference) - psnr(rss_image(measured), reference), 4.9)


@pytest.mark.parametrize("is_random", [True, False])
def test_a_gradient_echo_that_goes_dark_in_a_wide_gap_is_warned_of(real_data, is_random):
    echo = np.load(real_data / "body/neck_5echo.npz")["images"][4]
    kspace = simulate_scan(echo / np.abs(echo).max(), distance=1.5, noise=0.006)
    mask = make_mask("cartesian4", echo.shape) if is_random else regular_lines(208, 3, 18)
    with warnings.catch_warnings(action="ignore"):
        result = reconstruct(kspace, mask)
    truth = rss_image(kspace)
    deepest = blur(truth - result.image, 3.0).max() / np.percentile(truth, 99)
    assert (deepest > 0.1, result.poor_fit_cause) == (is_random, "shading" * is_random)
