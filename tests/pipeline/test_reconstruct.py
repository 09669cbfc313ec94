import dataclasses
import warnings

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.stats

import jointdiff_jax as jd
from jointdiff_jax import DataFitWarning, load_prior, reconstruct
from jointdiff_jax.evaluation.coil_quality import null_space_residual
from jointdiff_jax.evaluation.simulation import ring_of_coils, sample_head, simulate_scan
from jointdiff_jax.metrics import psnr
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.sampling.patterns import make_mask
from tests.reference import (
    assert_above,
    coil_images,
    random_complex,
    relative_error,
    rss_image,
    small_head,
    small_scan,
    to_kspace,
)

KSPACE = small_scan()
REFERENCE = rss_image(KSPACE)
MASK = make_mask("gaussian3", REFERENCE.shape)
# Fixed margins give the tests one compiled program to share.
PLAIN = {"settings": {"row_margin": 0, "column_margin": 0}}


def gain(image, mask=MASK):
    return psnr(image, REFERENCE) - psnr(rss_image(KSPACE * mask), REFERENCE)


@pytest.mark.parametrize(("options", "least"), [(PLAIN, 6.4), ({"method": "paper", "steps": 100}, 2.2)])
def test_the_image_is_far_better_than_zero_filling(options, least):
    result = reconstruct(KSPACE * MASK, **options)
    assert_above(gain(result.image), least)
    assert not result.poor_fit
    assert (result.image.dtype, result.sensitivities.dtype, result.std) == (np.float32, np.complex64, None)
    agreement = np.abs((result.sensitivities.conj() * ring_of_coils(4, REFERENCE.shape)).sum(0))
    assert agreement[small_head() > 0.2].mean() > 0.98


def test_no_calibration_region_is_needed():
    mask = np.random.default_rng(0).random(REFERENCE.shape) < 0.5
    mask[31, 30] = True
    assert_above(gain(reconstruct(KSPACE, mask, **PLAIN).image, mask), 30.8)


@pytest.mark.parametrize("method", ["fast", "paper", "tv", "zero-filled"])
def test_measured_data_are_never_overruled(method):
    assert relative_error(reconstruct(KSPACE, method=method, steps=2).image, REFERENCE) < 1e-5


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_result_is_in_the_units_of_the_input(scale):
    scaled = reconstruct(KSPACE * scale, MASK, **PLAIN)
    assert relative_error(scaled.image / scale, reconstruct(KSPACE, MASK, **PLAIN).image) < 1e-3


def test_fold_over_is_unfolded():
    wide = coil_images(simulate_scan(sample_head().reshape(128, 2, 128, 2).mean((1, 3)), noise=0.003))
    narrow = np.zeros((8, 128, 72), complex)
    np.add.at(narrow, (..., (np.arange(128) - 19) % 72), wide)
    kspace, reference = to_kspace(narrow), np.linalg.norm(narrow, axis=0)
    mask = make_mask("gaussian3", reference.shape)
    folded = reconstruct(kspace, mask, **PLAIN)
    unfolded = reconstruct(kspace, mask)
    assert_above(psnr(unfolded.image, reference), 37.4)
    assert psnr(folded.image, reference) < 35
    assert unfolded.data_fit < 0.75 * folded.data_fit
    second = unfolded.second_sensitivities
    one, two = (
        np.linalg.norm(null_space_residual(maps, narrow)) / np.linalg.norm(reference)
        for maps in (unfolded.sensitivities, np.stack([unfolded.sensitivities, second]))
    )
    assert two < 0.037 and one > 0.11
    assert folded.second_sensitivities is None and not second[..., 12:-12].any()
    np.testing.assert_allclose(np.linalg.norm(second, axis=0)[second.any(0)], 1, rtol=1e-4)


def test_samples_give_a_spread_that_follows_the_error_and_a_bar_that_holds_it():
    result = reconstruct(KSPACE, MASK, samples=8, **PLAIN)
    inside = scipy.ndimage.binary_fill_holes(small_head() > 0.05)
    spread, error = (
        scipy.ndimage.uniform_filter(x, 5)[inside] for x in (result.std, abs(result.image - REFERENCE))
    )
    assert_above(scipy.stats.spearmanr(spread, error).statistic, 0.54)
    assert 0.85 < np.mean((abs(result.image - REFERENCE) <= result.error_bar)[inside]) < 0.97
    assert_above(gain(result.image), 6.3)
    np.testing.assert_array_equal(reconstruct(KSPACE, MASK, samples=8, **PLAIN).image, result.image)
    assert (reconstruct(KSPACE, MASK, samples=8, seed=1, **PLAIN).image != result.image).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("signal", [0, 0.01, 0.03, 0.1])
def test_noise_alone_marks_no_slice(signal):
    result = reconstruct(signal * KSPACE + 0.01 * random_complex(KSPACE.shape), MASK, **PLAIN)
    assert not result.poor_fit and result.statistics["unexplained"] > 0.2


def test_data_that_no_image_explains_give_a_warning():
    scrambled = KSPACE * np.exp(2j * np.pi * np.random.default_rng(0).random(KSPACE.shape))
    with pytest.warns(DataFitWarning, match="slice 0: the model does not explain"):
        result = reconstruct(scrambled, MASK, **PLAIN)
    assert result.poor_fit
    assert result.data_fit > 3 * reconstruct(KSPACE, MASK, **PLAIN).data_fit


def test_an_empty_slice_and_a_dead_coil_are_no_error():
    dead = KSPACE * np.array([1, 1, 0, 1])[:, None, None]
    result = reconstruct(np.stack([0 * KSPACE, dead]), MASK, **PLAIN)
    assert not result.image[0].any()
    assert np.isfinite(result.sensitivities).all()
    assert_above(psnr(result.image[1], rss_image(dead)) - psnr(rss_image(dead * MASK), rss_image(dead)), 5.7)
    assert relative_error(result.image[1], reconstruct(dead, MASK, **PLAIN).image) < 1e-3


def test_many_coils_are_compressed_and_come_back_as_physical_ones():
    kspace = small_scan(coils=64, noise=0.001)
    result = reconstruct(kspace, MASK, **PLAIN)
    agreement = np.abs((result.sensitivities.conj() * ring_of_coils(64, REFERENCE.shape)).sum(0))
    assert agreement[small_head() > 0.2].mean() > 0.99
    assert_above(
        psnr(result.image, rss_image(kspace)) - psnr(rss_image(kspace * MASK), rss_image(kspace)), 7.1
    )


def test_whitening_helps_when_noise_is_correlated():
    colour = 0.002 * np.eye(4) + 0.03 * np.outer([1, -1j, 1, 0.5], [1, 0, 0, 0])
    noisy = KSPACE + np.tensordot(colour, random_complex(KSPACE.shape), 1)
    plain = reconstruct(noisy, MASK, **PLAIN)
    white = reconstruct(noisy, MASK, noise=1e3 * colour @ random_complex((4, 500), 1), **PLAIN)
    assert_above(psnr(white.image, rss_image(noisy)), 29.1)
    assert psnr(plain.image, rss_image(noisy)) < psnr(white.image, rss_image(noisy)) - 0.25


def test_padded_borders_stay_empty():
    support = np.abs(np.arange(60) - 30) < 20
    result = reconstruct(KSPACE * support, support=support, steps=2, method="tv")
    assert relative_error(result.image, rss_image(KSPACE * support)) < 1e-4


def test_64_bit_mode_changes_nothing():
    with jax.enable_x64(True):
        image = reconstruct(KSPACE.astype(np.complex128), MASK, **PLAIN).image
    np.testing.assert_array_equal(image, reconstruct(KSPACE, MASK, **PLAIN).image)


def test_progress_moves_during_the_loop():
    seen = []
    reconstruct(KSPACE, MASK, steps=5, progress=seen.append, **PLAIN)
    assert seen == pytest.approx([0.2, 0.4, 0.6, 0.8, 1.0])


def test_new_data_mask_seed_and_step_sizes_do_not_compile_again(caplog):
    other, lines = small_scan(seed=2), make_mask("cartesian2", REFERENCE.shape)
    reconstruct(KSPACE, MASK, method="paper", steps=20)
    with jax.log_compiles():
        reconstruct(
            other, lines, method="paper", steps=3, seed=5, settings={"mu_end": 3, "corrector_steps": 2}
        )
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_any_function_is_a_prior():
    prior = load_prior()
    result = reconstruct(KSPACE, MASK, prior=lambda image, sigma: prior(image, sigma), **PLAIN)
    unguided = reconstruct(KSPACE, MASK, prior=dataclasses.replace(prior, guide=None), **PLAIN)
    assert relative_error(result.image, unguided.image) < 1e-3 and result.settings["steps"] == 16
    idle = reconstruct(KSPACE, MASK, prior=lambda image, sigma: image, method="paper", steps=3)
    assert idle.settings["prior"] == "unnamed"
    assert relative_error(idle.image, reconstruct(KSPACE, MASK, method="paper", steps=3).image) > 0.1


def test_air_has_the_noise_floor_of_a_full_scan():
    kspace = small_scan(noise=0.02)
    air = small_head() < 0.002
    ratio = reconstruct(kspace, MASK, **PLAIN).image[air].mean() / rss_image(kspace)[air].mean()
    assert 0.88 < ratio < 1.05


def test_a_sparse_centre_gets_more_steps_unless_they_were_chosen():
    def run(mask, **options):
        return reconstruct(KSPACE, mask, **options, **PLAIN).image

    sparse = make_mask("cartesian4", REFERENCE.shape, seed=1)
    assert round(24 / sparse[0, 18:42].sum()) == 2
    np.testing.assert_array_equal(run(sparse), run(sparse, steps=16))
    np.testing.assert_array_equal(run(MASK), run(MASK, steps=8))
    assert_above(gain(run(sparse), sparse) - gain(run(sparse, steps=8), sparse), 0.1)
    recorded = reconstruct(KSPACE, sparse, **PLAIN).settings
    again = {name: recorded[name] for name in ("steps", "most_steps", "row_margin", "column_margin")}
    np.testing.assert_array_equal(reconstruct(KSPACE, sparse, settings=again).image, run(sparse))


def test_a_phase_map_or_a_complex_image_lets_paper_hold_fat_that_is_out_of_phase():
    head = small_head()
    scalp = ~scipy.ndimage.binary_erosion(scipy.ndimage.binary_fill_holes(head > 0.05), iterations=4)
    kspace = simulate_scan(head * np.exp(2.5j * scalp), coils=4, noise=0.003)
    with warnings.catch_warnings(action="ignore"):
        by_default, with_map, without = (
            psnr(reconstruct(kspace, MASK, method="paper", settings=settings).image, rss_image(kspace))
            for settings in ({}, {"complex_image": False}, {"fine_phase": 0})
        )
    assert_above(with_map - without, 1.7)
    assert_above(by_default - with_map, 3.4)


@pytest.mark.parametrize(
    ("options", "is_complex"),
    [
        ({}, True),
        ({"faithful": True}, False),
        ({"preset": "radial-pd"}, False),
        ({"prior": dataclasses.replace(jd.load_prior(), guide=None)}, False),
        ({"prior": lambda image, sigma: image}, False),
        ({"settings": {"sigma_start": 20}}, False),
        (
            {
                "prior": dataclasses.replace(jd.load_prior(), guide=None),
                "settings": {"complex_image": "true"},
            },
            True,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:the presets")
def test_paper_has_a_complex_image_only_with_a_prior_and_settings_that_suit_one(options, is_complex):
    asked = Options(method="paper", **options)
    settings = asked.resolved(asked.network, asked.situation())
    assert (settings.complex_image, settings.lambda_end == 1.8) == (is_complex, is_complex)


def test_a_preset_with_another_network_than_the_papers_is_warned_of():
    with pytest.warns(UserWarning, match="presets belong to the paper's network"):
        reconstruct(KSPACE, method="paper", preset="gaussian-pd", steps=2)
