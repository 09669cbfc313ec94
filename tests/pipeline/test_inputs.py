import numpy as np
import pytest

from jointdiff_jax import InputError, reconstruct
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.coils import compression, enough_coils, principal_components, whitening
from jointdiff_jax.pipeline.prepare.corrections import find_echo
from jointdiff_jax.pipeline.prepare.inputs import from_arrays
from jointdiff_jax.sampling.patterns import make_mask
from tests.reference import grid_trajectory, random_complex, small_head, small_scan, to_kspace

KSPACE = random_complex((2, 8, 9))
GRID = grid_trajectory((8, 9))


@pytest.mark.parametrize(
    ("kspace", "options", "words"),
    [
        (KSPACE[0], {}, "coil, row, column"),
        (KSPACE.real, {}, "not complex"),
        (KSPACE * np.nan, {}, "NaN"),
        (0 * KSPACE, {}, "no signal"),
        (KSPACE[:, :, :2], {}, "too small"),
        (KSPACE, {"mask": np.ones((9, 8))}, "does not fit"),
        (KSPACE, {"mask": np.zeros(9)}, "empty"),
        (KSPACE, {"mask": np.full(9, 0.5)}, "only 0 and 1"),
        (KSPACE, {"method": "magic"}, "choose one of fast"),
        (KSPACE, {"preset": "radial-pd"}, "belong to the method paper"),
        (KSPACE, {"method": "paper", "preset": "x"}, "cartesian-pd"),
        (KSPACE, {"steps": 0}, "above 0"),
        (KSPACE, {"steps": 2.5}, "whole number"),
        (KSPACE, {"seed": -1}, "seed"),
        (KSPACE, {"settings": {"stepz": 1}}, "no setting 'stepz'"),
        (KSPACE, {"settings": {"sigma_end": 5}}, "must fall"),
        (KSPACE, {"settings": {"row_margin": 0.6}}, "at most 0.25"),
        (KSPACE, {"method": "tv", "samples": 2}, "not stochastic"),
        (KSPACE, {"noise": np.ones((3, 10))}, "2 coils"),
        (KSPACE, {"trajectory": GRID}, "matrix"),
        (KSPACE, {"calibration": KSPACE[:1]}, "same 2 coils"),
        (KSPACE, {"calibration": KSPACE.real}, "complex k-space"),
        (KSPACE, {"calibration": KSPACE * np.nan}, "calibration holds NaN"),
        (KSPACE, {"calibration": KSPACE * (np.arange(9) % 2)}, "adjacent lines"),
        (KSPACE, {"calibration": 0 * KSPACE}, "adjacent lines"),
        (KSPACE, {"calibration": KSPACE, "trajectory": GRID * 0.93, "matrix": 8}, "for Cartesian"),
        (KSPACE, {"trajectory": GRID * 2 * np.pi, "matrix": 8}, "radians"),
        (KSPACE, {"trajectory": GRID[:4], "matrix": 8}, "shot, sample, 2"),
    ],
)
def test_bad_input_names_its_cause(kspace, options, words):
    with pytest.raises(InputError, match=words):
        reconstruct(kspace, **options)


def test_a_preset_holds_table_1_and_can_be_changed():
    settings = Options(method="paper", preset="gaussian-pdfs", steps=200, settings={"mu_end": "10"}).asked
    assert (settings.lambda_start, settings.lambda_end, settings.mu_start) == (0.56, 0.07, 1e-6)
    assert (settings.steps, settings.mu_end, settings.sigma_start) == (200, 10.0, 378.0)


def test_whitening_decorrelates_and_compression_keeps_low_rank_data():
    noise = (np.eye(5) + 0.3 * random_complex((5, 5))) @ random_complex((5, 300), 1)
    white = whitening(noise, 5)
    covariance = white.to_virtual @ noise @ (white.to_virtual @ noise).conj().T
    np.testing.assert_allclose(covariance / np.mean(np.sum(abs(noise) ** 2, axis=1)), np.eye(5), atol=1e-5)

    samples = random_complex((5, 2), 2) @ random_complex((2, 50), 3)
    mixing = compression(principal_components(samples, white), white, 2)
    np.testing.assert_allclose(mixing.to_physical @ (mixing.to_virtual @ samples), samples, atol=1e-4)


@pytest.mark.parametrize(("rank", "kept"), [(3, 8), (13, 16), (40, 32)])
def test_compression_keeps_as_many_coils_as_the_signal_needs(rank, kept):
    samples = random_complex((40, rank)) @ random_complex((rank, 4000), 1) + 0.1 * random_complex(
        (40, 4000), 2
    )
    assert enough_coils([principal_components(1e-24 * samples, whitening(None, 40))]) == kept


@pytest.mark.parametrize("stack", [False, True])
def test_coils_last_are_refused(stack):
    kspace = np.moveaxis(small_scan(coils=8) * make_mask("cartesian3", (63, 60)), 0, -1)
    with pytest.raises(InputError, match="8 coils last"):
        reconstruct(kspace[None] if stack else kspace)


def kept_by(mask, kspace):
    return from_arrays(kspace, mask).read(0).kspace.any(0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(2, 9, 9), (2, 8, 9), (3, 2, 8, 9)])
def test_fastmris_mask_picks_columns(shape):
    lines = np.arange(9) % 2 == 0
    assert (kept_by(lines.reshape(1, 1, 9, 1), random_complex(shape)) == lines).all()


def test_a_mask_that_could_pick_rows_follows_the_data_or_says_what_it_did():
    lines, kspace = np.arange(9) % 2 == 0, random_complex((1, 2, 9, 9))
    mask = lines.reshape(1, 1, 9, 1)
    with pytest.warns(UserWarning, match="picks columns"):
        assert (kept_by(mask, kspace) == lines).all()
    assert (kept_by(mask, kspace * lines[:, None]) == lines[:, None]).all()


def test_a_covariance_whitens_as_its_samples_do():
    noise = (np.eye(5) + 0.3 * random_complex((5, 5))) @ random_complex((5, 300), 1)
    np.testing.assert_allclose(
        whitening(np.cov(noise, bias=True), 5), whitening(noise - noise.mean(1)[:, None], 5), atol=1e-6
    )


def test_an_echo_is_centred_but_one_peak_of_a_scattered_one_is_not():
    rows, columns = np.mgrid[-31:32, -30:30]
    head = small_head()
    assert find_echo(np.abs(to_kspace(head * np.exp(2j * np.pi * 5 * rows / 63)))) == (5, 0)
    shifts = np.select([columns < -8, columns < 2, columns < 10], [-9, 0, 9], 18)  # of each tissue's echo
    assert find_echo(
        np.abs(to_kspace(head * np.exp(2j * np.pi * shifts * rows / 63) * (1 + 0.6 * (shifts == 0))))
    ) == (0, 0)
