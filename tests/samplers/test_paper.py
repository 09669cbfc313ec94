import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jointdiff_jax import (
    PRESETS,
    CartesianFourier,
    Measurement,
    PaperSettings,
    coil_gradient,
    coil_step,
    corrector_step,
    data_step,
    make_mask,
    measure,
    psnr,
    reconstruct,
    sample_paper,
    smooth_coils,
)
from jointdiff_jax.physics.model import unit_rss
from jointdiff_jax.samplers.method import Known
from tests.reference import assert_above, relative_error, rss_image, small_scan

MEAN, SPREAD = 0.6, 0.2


def gaussian_denoiser(image, sigma):
    return MEAN + (image - MEAN) * SPREAD**2 / (SPREAD**2 + sigma**2)


@pytest.mark.parametrize(
    ("pattern", "row"),
    [  # as printed: lambda_N, lambda_1, mu_N and mu_1, each for PD and then PDFS
        ("cartesian", "0.56 0.40 0.07 0.05 1e-6 1e-6 25 25"),
        ("swapped", "0.80 0.80 0.30 0.30 1e-6 1e-6 25 10"),
        ("gaussian", "0.56 0.56 0.21 0.07 1e-6 1e-6 25 25"),
        ("radial", "0.70 0.70 0.21 0.21 1e-6 1e-6 20 20"),
    ],
)
def test_the_presets_are_table_1(pattern, row):
    for column, contrast in enumerate(("pd", "pdfs")):
        preset = PRESETS[f"{pattern}-{contrast}"]
        ends = [preset.lambda_start, preset.lambda_end, preset.mu_start, preset.mu_end]
        assert ends == [float(word) for word in row.split()[column::2]]
        assert (preset.steps, preset.corrector_steps, preset.snr) == (1000, 1, 0.0075)
        assert (preset.sigma_start, preset.sigma_end) == (378, 0.01)


def scan():
    kspace = small_scan()
    return measure(CartesianFourier(np.random.default_rng(0).random(kspace.shape[1:]) < 0.5), kspace)


@pytest.mark.parametrize("correctors", [0, 2])
def test_without_data_the_sampler_reaches_the_gaussian_prior(correctors):
    nothing = Measurement(
        CartesianFourier(np.zeros((63, 66), bool)), jnp.zeros((1, 63, 66), jnp.complex64), 1.0
    )
    settings = dataclasses.replace(PRESETS["cartesian-pd"], steps=500, corrector_steps=correctors, snr=0.1)
    image = sample_paper(jax.random.key(0), nothing, gaussian_denoiser, settings=settings).image
    assert image.mean() == pytest.approx(MEAN, abs=0.015)
    assert image.std() == pytest.approx(SPREAD, rel=0.05)


def test_a_complex_image_reaches_the_gaussian_prior_in_both_parts():
    empty = jnp.zeros((1, 63, 66), jnp.complex64)
    nothing = Measurement(CartesianFourier(np.zeros((63, 66), bool)), empty, 1.0)
    settings = dataclasses.replace(PRESETS["cartesian-pd"], steps=500, snr=0.1, complex_image=True)

    def step(index, state):
        key = jax.random.fold_in(jax.random.key(1), index)
        return paper_step(key, state, index, nothing, gaussian_denoiser, settings)

    image = jax.lax.fori_loop(0, 500, step, paper_start(jax.random.key(0), nothing, settings)).image
    assert complex(image.mean()) == pytest.approx(MEAN, abs=0.015)
    assert [image.real.std(), image.imag.std()] == pytest.approx([SPREAD] * 2, rel=0.05)


def test_with_data_measured_frequencies_follow_them_and_the_rest_the_prior():
    truth = MEAN + SPREAD * np.random.default_rng(0).standard_normal((65, 64)).astype(np.float32)
    fourier = CartesianFourier(np.broadcast_to(np.abs(np.arange(64) - 32) <= 15, truth.shape))
    measurement = Measurement(fourier, fourier.normal(truth[None]), 1.0)
    settings = PaperSettings(
        steps=400,
        sigma_start=20.0,
        sigma_end=0.01,
        warm_start=False,
        mu_start=1e-9,
        mu_end=1e-9,
        adaptive_coils=False,
    )
    estimate = sample_paper(jax.random.key(0), measurement, gaussian_denoiser, settings=settings)
    # The coil starts as the sign of the zero-filled image, which is +1 everywhere.
    assert relative_error(fourier.normal(estimate.coil_images), measurement.zero_filled) < 1e-3
    unmeasured = estimate.image - fourier.normal(estimate.image).real
    assert unmeasured.std() == pytest.approx(SPREAD * np.sqrt(33 / 64), rel=0.06)


def test_the_corrector_alone_finds_the_noisy_distribution():
    def step(index, image):
        return corrector_step(
            jax.random.fold_in(jax.random.key(0), index), image, gaussian_denoiser, 0.1, 0.1
        )

    image = jax.lax.fori_loop(0, 600, step, jnp.zeros((70, 71)))
    assert image.mean() == pytest.approx(MEAN, abs=0.015)
    assert image.std() == pytest.approx(np.hypot(SPREAD, 0.1), rel=0.04)


def test_the_fold_equals_a_python_loop_over_the_step():
    measurement, settings = scan(), PaperSettings(steps=4)
    start_key, step_key = jax.random.split(jax.random.key(3))
    state, step = paper_start(start_key, measurement, settings), jax.jit(paper_step, static_argnums=4)
    for index in range(4):
        state = step(
            jax.random.fold_in(step_key, index), state, index, measurement, gaussian_denoiser, settings
        )
    folded = sample_paper(jax.random.key(3), measurement, gaussian_denoiser, settings=settings)
    assert relative_error(folded.image, state.image * measurement.scale) < 1e-4


def test_the_prior_sees_only_its_window_and_the_rest_follows_the_forward_sde():
    seen = set()

    def denoiser(image, sigma):
        seen.add(image.shape)
        return gaussian_denoiser(image, sigma)

    measurement = scan()
    settings = PaperSettings(
        steps=3, window=31, sigma_start=4.0, sigma_end=1.0, lambda_start=1e-9, lambda_end=1e-9
    )
    state = paper_start(jax.random.key(0), measurement, settings)
    state = jax.jit(paper_step, static_argnums=4)(
        jax.random.key(1), state, 0, measurement, denoiser, settings
    )
    assert seen == {(31, 31)}
    outside = np.ones(state.image.shape, bool)
    outside[16:47, 14:45] = False
    padding = (state.image - np.linalg.norm(measurement.zero_filled, axis=0))[outside]
    assert padding.std() == pytest.approx(2.0, rel=0.05)


def test_a_huge_mu_takes_the_longest_stable_coil_step():
    measurement = scan()
    image, coils = np.full((63, 60), 2.0, np.float32), np.asarray(unit_rss(measurement.zero_filled))
    expected = smooth_coils(coils - coil_gradient(measurement, image, coils) / 4, 25.0)
    assert relative_error(jax.jit(coil_step)(image, coils, measurement, 25.0), expected) < 1e-4


def test_the_last_step_uses_the_ends_of_the_schedules():
    measurement, step = scan(), jax.jit(paper_step, static_argnums=4)
    settings = PaperSettings(steps=4, lambda_start=0.9, lambda_end=0.1, mu_start=5.0, mu_end=0.5)
    state = paper_start(jax.random.key(0), measurement, settings)
    image = gaussian_denoiser(state.image, settings.sigma_end)
    for _ in range(2):
        image = jax.jit(data_step)(image, state.coils, measurement, 0.1)
    after = step(jax.random.key(1), state, 3, measurement, gaussian_denoiser, settings)
    assert relative_error(after.image, image) < 1e-4
    coils = jax.jit(coil_step)(image, state.coils, measurement, 0.5, adaptive=True)
    assert relative_error(after.coils, coils) < 1e-4


def paper_start(key, measurement, settings):
    return settings.init(key, measurement, Known())


def paper_step(key, state, index, measurement, denoiser, settings):
    return settings.step(key, state, index, measurement, denoiser)


def test_a_preset_serves_a_small_matrix_and_smooths_by_its_printed_mu_at_the_papers():
    full = small_scan()
    mask, truth = make_mask("cartesian3_acl12", full.shape[1:]), rss_image(full)
    data = measure(CartesianFourier(mask), full * mask)

    def oracle(image, sigma):
        return truth / data.scale + (image - truth / data.scale) * 0.03**2 / (0.03**2 + sigma**2)

    scaled, printed = (
        psnr(sample_paper(jax.random.key(0), data, oracle, settings=settings).image, truth)
        for settings in (PRESETS["cartesian-pd"], dataclasses.replace(PRESETS["cartesian-pd"], mu_pixels=0))
    )
    assert_above(scaled - printed, 4.5)
    assert PRESETS["radial-pd"].mu_pixels == 640 * 368


def test_the_faithful_sampler_sees_a_peak_of_one_and_corrects_at_the_level_that_it_left():
    seen = []

    def recording(image, sigma):
        jax.debug.callback(lambda peak, level: seen.append((float(peak), float(level))), image.max(), sigma)
        return image

    settings = {"steps": 2, "sigma_start": 2e-4, "sigma_end": 1e-4, "snr": 0}
    result = reconstruct(small_scan(), method="paper", prior=recording, faithful=True, settings=settings)
    assert seen[0][0] == pytest.approx(1, abs=1e-3)
    assert [level for _, level in seen] == pytest.approx([2e-4, 2e-4, 1e-4])
    assert relative_error(result.image, rss_image(small_scan())) < 0.05
