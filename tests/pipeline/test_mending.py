import warnings

import jax
import numpy as np
import pytest
import scipy.ndimage

import jointdiff_jax as jd
from jointdiff_jax.cli.shared.recon_messages import repairs
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.ghost import aligning
from jointdiff_jax.pipeline.mending import lines, signs
from tests.reference import (
    assert_above,
    coil_images,
    random_complex,
    regular_lines,
    relative_error,
    rss_image,
    small_scan,
    to_kspace,
)

FULL, KEPT = small_scan(coils=6), regular_lines(60, 2, 14)
ALONG = 2 * np.pi * (np.arange(63)[:, None] - 31) / 63
PLAIN = {"settings": {"row_margin": 0, "column_margin": 0}}
SPIKES, MOVED = ([5, 40, 41], [30, 44, 44]), [18, 35, 42]


def ghosted(kspace, step=1):
    late = to_kspace(coil_images(kspace) * np.exp(1j * (0.6 + 0.9 * ALONG)))
    return np.where(np.arange(60) // step % 2, late, kspace) * (np.arange(60) % step == 0)


def flawed(name):
    kspace, rng = FULL.copy(), np.random.default_rng(0)
    if "spikes" in name:
        kspace[:, *SPIKES] += 0.1 * np.abs(FULL).max() * random_complex((6, 3))
    if "nod" in name:
        kspace[..., MOVED] = to_kspace(np.rot90(np.roll(coil_images(FULL), 2, 1), 2, (1, 2)))[..., MOVED]
    if "phases" in name:
        kspace *= np.exp(1j * (rng.normal(0, 0.3, 60) + rng.normal(0, 0.3, 60) * ALONG))
    return kspace * KEPT


NAMES = ["sound", "spikes", "nod", "phases", "spikes and nod"]
SCANS = np.stack(list(map(flawed, NAMES)))


def quietly(kspace, **options):
    with warnings.catch_warnings(action="ignore"):
        return jd.reconstruct(kspace, **PLAIN, **options)


@pytest.fixture(scope="module")
def results():
    return quietly(SCANS), quietly(SCANS, mend=False)


@pytest.mark.parametrize(
    ("name", "least"), [("spikes", 19.7), ("nod", 16.7), ("phases", 15), ("spikes and nod", 18.5)]
)
def test_a_flaw_is_mended_and_is_marked_otherwise(results, name, least):
    (mended, left), at = results, NAMES.index(name)
    assert_above(jd.psnr(mended.image[at], rss_image(FULL)) - jd.psnr(left.image[at], rss_image(FULL)), least)
    assert left.poor_fit[at] and not mended.poor_fit[at]


def test_a_sound_scan_is_left_as_it_is_and_the_result_says_what_was_done(results):
    mended, left = results
    assert relative_error(mended.image[0], left.image[0]) < 1e-5
    assert not (any(mended.mended[0].item()) or mended.dropped[0].any() or left.dropped.any())
    assert mended.dropped[1][SPIKES].all() and 3 <= mended.mended["spikes"][1] == mended.dropped[1].sum() < 9
    assert np.flatnonzero(mended.dropped[2].all(0)).tolist() == MOVED
    assert mended.mended[["line_phase", "line_shift"]][3].item() == pytest.approx((0.25, 0.28), abs=0.03)
    spikes, dropped, aligned = repairs(mended.mended.tolist())
    assert "spikes in 2 slice" in spikes and "lines" in dropped and "aligned" in aligned


def test_solve_mends_under_jit_and_vmap(results):
    solve = jax.jit(jax.vmap(jd.solve, (None, 0, None)))
    found = solve(jax.random.key(0), jd.prepare(SCANS, **PLAIN), jd.load_prior())
    assert relative_error(found.image, results[0].image) < 2e-3
    np.testing.assert_array_equal(found.dropped, results[0].dropped)


def test_large_phase_errors_end_in_a_good_image_or_a_mark():
    errors = np.array([np.random.default_rng(seed).standard_normal((5, 60)) for seed in (1, 4, 6)])
    errors = (errors * np.linspace(0.4, 1.1, 5)[:, None]).reshape(-1, 1, 1, 60)
    result = quietly(FULL * np.exp(1j * errors) * KEPT)
    # The mean of the errors' slope moves the image, which no method can know.
    scores = [
        max(
            jd.psnr(np.abs(scipy.ndimage.shift(image, (0, by))), rss_image(FULL))
            for by in np.linspace(-1, 1, 41)
        )
        for image in result.image
    ]
    assert_above(np.min(scores, where=~result.poor_fit, initial=99), 35)
    assert result.poor_fit.any() and not result.poor_fit.all()


@pytest.mark.parametrize("transposed", [False, True])
def test_the_ghost_of_a_full_scan_is_removed_along_either_axis_or_else_marked(transposed):
    kspace, truth = (x.swapaxes(-1, -2) if transposed else x for x in (ghosted(FULL), rss_image(FULL)))
    mended = jd.reconstruct(kspace, method="tv", steps=1)
    assert_above(jd.psnr(mended.image, truth), 80)
    assert np.abs(mended.mended[["ghost_phase", "ghost_delay"]].item()) == pytest.approx([0.6, 0.9], abs=0.02)
    for asked in ({"mend": False}, {"faithful": True}):
        with warnings.catch_warnings(action="ignore"):
            left = jd.reconstruct(kspace, method="tv", steps=1, **asked)
        assert left.poor_fit and jd.psnr(left.image, truth) < 25


def test_one_coil_that_mimics_a_ghost_is_not_corrected():
    inside = rss_image(FULL)[16:48, 14:46] * np.exp(1j * np.pi * np.arange(32) / 32)
    with warnings.catch_warnings(action="ignore"):
        result = jd.reconstruct(to_kspace(inside[None]), method="tv", steps=1)
    assert relative_error(result.image, np.abs(inside)) < 1e-4


def test_the_ghost_of_an_accelerated_scan_is_found_from_its_reference():
    result = quietly(ghosted(FULL, step=2), calibration=FULL[:, 15:47, 20:40])
    assert_above(jd.psnr(result.image, rss_image(FULL)), 33)
    assert np.abs(result.mended[["ghost_phase", "ghost_delay"]].item()) == pytest.approx([0.6, 0.9], abs=0.05)


def test_mending_does_not_hide_a_move_that_lasts():
    moves = (2, 2), (3, 2), (4, 1), (2, 1), (0, 1)  # by pixels, along an axis
    moved = np.stack([to_kspace(np.roll(coil_images(FULL), *move)) for move in moves])
    result = quietly(np.where(np.arange(60) > 33, moved, FULL) * KEPT)
    assert result.poor_fit_cause.tolist() == ["lines"] * 4 + [""]


@pytest.mark.parametrize("apart", [False, True])
def test_two_objects_under_the_same_coils_are_no_ghost_and_a_true_one_moves_no_object(apart):
    rows, columns = np.mgrid[-32:32, -32:32]
    discs = [np.hypot(rows, columns - at) < 11 for at in (-16, 16)]
    coils = np.exp(-(((rows - np.linspace(-25, 25, 6)[:, None, None]) / 16) ** 2))
    kspace = to_kspace((discs[1] + apart * discs[0]) * np.exp(0.03j * columns) * coils)
    kspace += 1e-3 * random_complex(kspace.shape)
    with warnings.catch_warnings(action="ignore"):
        if apart:
            assert (
                relative_error(jd.reconstruct(kspace, method="tv", steps=1).image, rss_image(kspace)) < 1e-4
            )
        else:  # under coils that vary along the lines
            kspace = to_kspace(coil_images(kspace) * np.exp(0.15j * np.arange(6)[:, None, None] * columns))
            result = jd.reconstruct(kspace * np.exp(0.45j * (-1.0) ** columns), method="tv", steps=1)
            assert relative_error(result.image, rss_image(kspace)) < 0.01


def test_a_bad_line_shows_though_the_fit_spreads_it_and_noise_fills_the_readouts_ends():
    mask, noise = np.tile(np.arange(90) % 2 == 0, (150, 1)), np.abs(random_complex((4, 150, 90))) ** 2
    sound = noise.mean(0) / noise.mean() * (1 + 3 * np.exp(-(np.linspace(-4, 4, 90) ** 2)))
    sound[:, [0, 88]] *= 10
    spoilt = sound.copy()
    spoilt[65:85, 18:23:2] += [8, 16, 8]
    assert signs.line_excess(sound, mask, 1) == 0 and signs.line_excess(spoilt.T, mask.T, 0) > 0.12


def test_two_sets_of_maps_unfold_to_what_folds_into_the_coil_images(monkeypatch):
    monkeypatch.setattr(lines, "_ALIKE", 1e-7)
    fold, maps = FoldOver(None, np.ones(2), (5, 17), (0, 0.25)), random_complex((3, 5, 25), 1)
    image, maps = random_complex((5, 25)), maps / np.linalg.norm(maps, axis=0)
    sets = np.stack([maps[..., 4:-4], fold.fold(maps * np.pad(np.zeros(17), 4, constant_values=1))])
    found_image, found_maps = lines._unfolded(fold.fold(maps * image), sets, 4)
    assert relative_error(found_image, image) < 1e-4 and relative_error(found_maps, maps) < 1e-6


@pytest.mark.parametrize(("precision", "tolerance"), [(1, 1e-5), (1e4, 3e-3)], ids=["noisy", "clean"])
@pytest.mark.parametrize("margin", [0, 2])
def test_the_likelihoods_form_is_that_of_a_dense_gaussian_model(margin, precision, tolerance):
    size, coils, pixels = 11, 2, np.arange(-5 - margin, 6 + margin)
    image, maps, data = (
        random_complex(pixels.shape),
        random_complex((coils, len(pixels)), 1),
        random_complex((coils, size), 2),
    )
    weights = precision * np.linspace(1, 9, size, dtype="f4") * (np.arange(size) % 3 > 0)
    offsets = np.arange(size) - 5
    row, both = lines._Row(image, maps), np.concatenate([data, 0 * data], 1)
    form = jax.jit(lines._judge_row)(row, both, weights, np.eye(len(pixels), dtype="c8"), 0.1)[1].form

    fourier, orders = np.exp(-2j * np.pi * np.outer(offsets, pixels) / size) / size**0.5, np.arange(12)
    near = np.exp(-(np.subtract.outer(pixels, pixels) ** 2) / 8)
    scale = np.sqrt(near @ np.abs(image) ** 2 / near.sum(1)) + 0.003
    by_image = np.concatenate([fourier * (coil * scale) for coil in maps])
    cosines = (
        0.1 * np.cos(np.pi * np.outer(pixels + len(pixels) / 2, orders) / len(pixels)) / (1 + orders**2 / 9)
    )
    by_coils = np.kron(np.eye(coils), fourier @ (image[:, None] * cosines))
    known = np.tile(weights > 0, coils)
    factors = np.hstack([by_image, by_coils])[known]
    covariance = factors @ factors.conj().T + np.diag(1 / np.tile(weights, coils)[known])
    each_line = np.vstack([np.diag(coil) for coil in data])[known]
    dense = each_line.conj().T @ np.linalg.solve(covariance, each_line)
    assert relative_error(form[:size, :size], dense) < tolerance


@pytest.mark.parametrize(("size", "degree"), [(31, 1), (49, 2), (121, 4)])
def test_the_more_lines_there_are_the_more_of_their_slow_phase_is_left_alone(size, degree):
    turns, places = np.random.default_rng(0).normal(size=(2, size)).astype(np.float32), np.arange(size)
    found = lines._about_their_trend(turns, np.ones((2, size), bool))
    trend = np.polynomial.Polynomial.fit(places, turns[0], degree)(places)
    np.testing.assert_allclose(found, [turns[0] - trend, turns[1] - turns[1].mean()], atol=2e-3)


def test_a_linear_phase_is_found_among_places_without_signal():
    places = np.linspace(-3, 3, 90)
    values = np.where(
        np.arange(90) % 9 < 2, 5 * np.exp(-1j * (2.5 - 4.2 * places)), 0.3 * random_complex((90,))
    )
    assert aligning(values, places)[0] == pytest.approx([2.5, -4.2], abs=0.07)


def test_denoising_leaves_out_the_noise_that_a_full_scan_keeps():
    noisy, clean = small_scan(coils=6, noise=0.08), rss_image(small_scan(coils=6, noise=0))
    kept, denoised = (quietly(noisy, denoise=denoise).image for denoise in (False, True))
    assert relative_error(kept, rss_image(noisy)) < 1e-4
    assert_above(jd.psnr(denoised, clean) - jd.psnr(kept, clean), 14.8)
    with pytest.raises(jd.InputError, match="no estimate without noise"):
        jd.reconstruct(noisy, method="zero-filled", denoise=True)


def test_a_lone_coil_is_denoised_too():
    noisy, clean = small_scan(coils=1, noise=0.08), rss_image(small_scan(coils=1, noise=0))
    assert_above(jd.psnr(quietly(noisy, denoise=True).image, clean) - jd.psnr(rss_image(noisy), clean), 8.4)


def test_denoising_keeps_a_clean_grid_of_one_coil():
    rows, columns = np.mgrid[-31:32, -30:30]
    grid = (np.hypot(rows, columns) < 24) * (rows % 5 > 0) * (columns % 5 > 0) * 1.0
    kspace = to_kspace(grid[None]) + 0.004 * random_complex((1, 63, 60))
    assert_above(jd.psnr(quietly(kspace, denoise=True).image, grid) - jd.psnr(rss_image(kspace), grid), 0)


@pytest.mark.parametrize(("spikes", "height"), [(SPIKES, 0.1), (([33], [32]), 0.5)])
def test_a_lone_coil_loses_its_spikes_also_beside_the_echo(spikes, height):
    spiked = (sound := small_scan(coils=1)).copy()
    spiked[:, *spikes] += height * np.abs(sound).max()
    result = quietly(spiked)
    assert result.dropped[*spikes].all()
    assert_above(jd.psnr(result.image, rss_image(sound)), 63.5)


def test_a_false_hole_beside_a_steep_field_is_marked_and_outlined():
    rows, columns = np.mgrid[-31:32, -30:30]
    full = to_kspace(coil_images(FULL) * np.exp(25j * np.exp(-((rows + 12) ** 2 + columns**2) / 90)))
    result = quietly(full * KEPT * (rows >= -12) * (columns >= -15))
    error = scipy.ndimage.gaussian_filter(np.abs(result.image - rss_image(full)), 2)
    assert result.poor_fit and error[result.doubtful].max() > 0.5 * error.max() > 0.02
    assert error[result.doubtful].mean() > 5 * error[~result.doubtful].mean()


def test_a_very_clean_real_head_loses_its_three_bad_lines_however_it_is_rounded(real_data):
    """They stand out in the residual, as do the outermost lines, which miss what lies beyond the grid."""
    kspace = np.load(real_data / "kspace/lowres_16ch.npz")["kspace"].reshape(16, 96, 96)
    scales = (1, 1.37, 2.9)
    result = jd.reconstruct([scale * kspace for scale in scales])
    for scale, image, dropped in zip(scales, result.image, result.dropped, strict=True):
        assert dropped[[23, 64, 85]].all() and dropped.any(1).sum() <= 6
        assert relative_error(image / scale, result.image[0]) < 2e-5


def test_a_real_low_field_scan_loses_its_filtered_noise(real_data):
    kspace = np.load(real_data / "flawed/lowfield_1ch.npz")["kspace"][1]
    result = quietly(kspace, denoise=True)
    assert_above(rss_image(kspace)[:14, :14].mean() / result.image[:14, :14].mean(), 5)
    assert not result.poor_fit


def test_a_real_epi_as_a_bare_array_loses_its_ghost(real_data):
    kspace = np.load(real_data / "flawed/epi_heart_30ch.npz")["kspace"]
    with warnings.catch_warnings(action="ignore"):
        result = jd.reconstruct(kspace, method="tv", steps=1)
    assert result.image[30:42, 15:45].mean() < 0.53 * rss_image(kspace)[30:42, 15:45].mean()
