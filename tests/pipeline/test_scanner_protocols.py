"""Scans as scanners make them come out right, or say that they have not. Most share one size and 8 coils."""

import warnings

import numpy as np
import pytest

from jointdiff_jax import DataFitWarning, reconstruct
from jointdiff_jax.metrics import psnr
from jointdiff_jax.pipeline.finish.statistics import _line_phase
from jointdiff_jax.pipeline.prepare.corrections import find_delays, find_echo
from jointdiff_jax.pipeline.prepare.reference import find_shift
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from tests.cli.running import recon, stored
from tests.io import builders as b
from tests.reference import (
    assert_above,
    coil_images,
    direct_dft,
    random_complex,
    regular_lines,
    relative_error,
    rss_image,
    small_scan,
    to_kspace,
)

pytestmark = pytest.mark.filterwarnings("error::jointdiff_jax.DataFitWarning")
KSPACE = small_scan(coils=8)
TRUTH, IMAGES = rss_image(KSPACE), coil_images(KSPACE)
PLAIN = {"settings": {"row_margin": 0, "column_margin": 0}, "mend": False}
THIRD, HALF = regular_lines(60, 3), regular_lines(60, 2, 12)


def reference_scan(contrast=-0.5):
    other = IMAGES * (TRUTH + 0.05) ** contrast * np.exp(1j * np.linspace(-1, 1, 63)[:, None] ** 2)
    return to_kspace(other)[:, 15:47, 20:40]


def doubted(cause, *args, **options):
    with pytest.warns(DataFitWarning, match="do not trust slice 0") as caught:
        result = reconstruct(*args, **options)
    assert (result.poor_fit, result.poor_fit_cause) == (True, cause)
    assert caught[0].filename == __file__
    return result


@pytest.mark.parametrize(("options", "least"), [(PLAIN, 43.5), ({"method": "tv"}, 34.6)])
def test_a_reference_scan_unfolds_lines_with_no_centre(options, least):
    result = reconstruct(KSPACE, THIRD, calibration=reference_scan(), **options)
    assert_above(psnr(result.image, TRUTH), least)


def moved(reference, rows, columns):
    down, across = (np.arange(size) - size // 2 for size in reference.shape[1:])
    return reference * np.exp(-2j * np.pi * (down[:, None] * rows / 63 + across * columns / 60))


@pytest.mark.parametrize(("shift", "least"), [((0, 0), 43.5), ((5, 0), 42), ((-2.5, 4), 42.5)])
def test_a_shift_of_the_reference_is_found_and_undone(shift, least):
    result = reconstruct(KSPACE, THIRD, calibration=moved(reference_scan(), *shift), **PLAIN)
    assert_above(psnr(result.image, TRUTH), least)
    expected = np.abs(np.divide(shift, TRUTH.shape)).max()
    assert result.statistics["reference_shift"] == pytest.approx(expected, abs=0.005)


def test_a_shift_beyond_the_search_is_warned_of():
    doubted("residual", KSPACE, THIRD, calibration=moved(reference_scan(), 9, 0), **PLAIN)


def test_a_patient_who_moved_inside_the_coils_shows_no_shift():
    reference = small_scan(coils=8, seed=4)[:, 15:47, 20:40]  # by 0.06 of the field of view
    assert find_shift(KSPACE * THIRD, np.broadcast_to(THIRD, (63, 60)), reference) == (0, 0)


def test_the_reference_never_enters_the_image():
    one, other = (
        reconstruct(KSPACE, THIRD, calibration=scale * reference_scan(contrast), **PLAIN).image
        for scale, contrast in ((1e-9, -0.7), (1e6, 0.3))
    )
    assert_above(psnr(one, other), 56.2)
    np.testing.assert_array_equal(
        reconstruct(KSPACE, HALF | regular_lines(60, 60, 14), calibration=reference_scan(), **PLAIN).image,
        reconstruct(KSPACE, HALF | regular_lines(60, 60, 14), **PLAIN).image,
    )


def test_the_command_passes_on_each_slices_reference(tmp_path):
    stack, references = np.stack([KSPACE, KSPACE[::-1]]), np.stack([reference_scan(), reference_scan()[::-1]])
    source = b.write_h5(tmp_path / "scan.h5", kspace=stack * THIRD)
    flags = ["--calibration", b.write_npy(tmp_path / "reference.npy", references)]
    assert recon(source, tmp_path / "out.h5", *flags, method="tv") == 0
    assert_above(min(psnr(image, TRUTH) for image in stored(tmp_path / "out.h5")), 34.6)
    assert recon(source, tmp_path / "bare.h5", method="tv") == 0
    assert stored(tmp_path / "bare.h5", "poor_fit_cause").tolist() == [b"sampling"] * 2


@pytest.mark.parametrize(
    ("mask", "least"), [(THIRD, 30), (regular_lines(60, 2), 35), (regular_lines(60, 4, 2), 7.5)]
)
def test_lines_that_cannot_determine_the_coils_are_warned_of(mask, least):
    with_centre = reconstruct(KSPACE, mask | regular_lines(60, 60, 12), **PLAIN)
    loss = psnr(with_centre.image, TRUTH) - psnr(doubted("sampling", KSPACE, mask, **PLAIN).image, TRUTH)
    assert_above(loss, least)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_wide_gaps_beside_a_thin_centre_are_warned_of_and_narrow_ones_are_not(scale):
    kspace = scale * to_kspace(IMAGES * np.exp(8j * np.linspace(-1, 1, 60) ** 2))  # widens the echo
    assert psnr(doubted("shading", kspace, regular_lines(60, 9, 4), **PLAIN).image / scale, TRUTH) < 29
    assert_above(psnr(reconstruct(kspace, regular_lines(60, 2, 4), **PLAIN).image / scale, TRUTH), 49.9)


@pytest.mark.parametrize("spoil", [lambda k: k[::-1], lambda k: k.mT], ids=["coils", "axes"])
def test_a_reference_that_does_not_match_is_warned_of(spoil):
    with pytest.warns(DataFitWarning):
        reconstruct(KSPACE, THIRD, calibration=spoil(reference_scan()), **PLAIN)


def test_a_reference_cannot_make_up_for_too_few_coils():
    doubted("coils", KSPACE[::3], THIRD, calibration=reference_scan()[::3], method="tv")


@pytest.mark.parametrize("seed", range(6))
def test_phase_errors_from_line_to_line_are_warned_of(seed):
    errors = np.exp(0.5j * np.random.default_rng(seed).standard_normal(60))
    doubted("lines", KSPACE * errors, regular_lines(60, 2, 24), **PLAIN)


def test_phase_errors_count_alike_between_rows_and_between_columns():
    errors = 0.05 * np.random.default_rng(0).standard_normal(60)
    kspace, residual = KSPACE * np.exp(1j * errors), KSPACE * (np.exp(1j * errors) - 1)
    found = [float(_line_phase(*pair).max()) for pair in ((kspace, residual), (kspace.mT, residual.mT))]
    assert found == pytest.approx([np.sqrt(np.mean(errors**2))] * 2, rel=0.1)


@pytest.mark.parametrize("axes", [(-1,), (-2, -1)])
def test_an_image_shifted_by_half_its_size_is_warned_of(axes):
    doubted("shift", to_kspace(np.fft.fftshift(IMAGES, axes)), HALF, method="zero-filled")


def test_a_paper_image_that_is_worse_than_zero_filling_is_warned_of():
    kspace, mask = to_kspace(IMAGES * np.exp(12j * TRUTH)), make_mask("cartesian4", TRUTH.shape)
    result = doubted("method", kspace, mask, method="paper", steps=60, settings={"complex_image": False})
    assert psnr(result.image, TRUTH) < psnr(rss_image(kspace * mask), TRUTH)


def test_a_filtered_scan_fits_well():
    result = reconstruct(KSPACE * np.outer(np.hanning(65)[1:-1], np.hanning(62)[1:-1]), HALF, **PLAIN)
    assert 0.3 < result.data_fit < 1.5


def test_an_echo_off_the_centre_is_found_and_costs_nothing():
    late, lines = np.roll(KSPACE, (9, -3), (1, 2)), regular_lines(60, 4, 12)
    result = reconstruct(late, lines, **PLAIN)
    assert result.echo_offset.tolist() == [9, -3]
    assert relative_error(result.image, reconstruct(KSPACE, np.roll(lines, 3), **PLAIN).image) < 1e-5
    with warnings.catch_warnings(action="ignore"):
        left = reconstruct(late, lines, centre_echo=False, **PLAIN)
    assert not left.echo_offset.any()
    assert_above(psnr(result.image, TRUTH), 46.3)
    assert_above(psnr(result.image, TRUTH) - psnr(left.image, TRUTH), 7)


def test_a_spike_and_noise_are_no_echo():
    spiked = KSPACE.copy()
    spiked[:, 5, 7] = 10 * np.abs(KSPACE).max()
    assert find_echo(abs(spiked).sum(0)) == find_echo(abs(random_complex(KSPACE.shape)).sum(0)) == (0, 0)


def delayed_spokes(delays, coils=slice(None), spokes=24):
    nominal = golden_angle_radial(spokes, TRUTH.shape)
    step = nominal[:, 1] - nominal[:, 0]
    true = nominal + (step @ np.array([[delays[0], delays[2]], [delays[2], delays[1]]]))[:, None]
    return direct_dft(IMAGES[coils], true), nominal, true


@pytest.mark.parametrize("coils", [slice(None), slice(1)], ids=["8 coils", "1 coil"])
@pytest.mark.parametrize("delays", [(0, 0, 0), (0.8, -0.4, 0.1), (-2.5, -2.2, 0)])
def test_gradient_delays_are_found(delays, coils):
    np.testing.assert_allclose(find_delays(*delayed_spokes(delays, coils)[:2]), delays, atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_delays_that_do_not_make_the_spokes_agree_are_not_applied(seed):
    samples, nominal, _ = delayed_spokes((0, 0, 0))
    turns = np.exp(2j * np.pi * np.random.default_rng(seed).random((samples.shape[1], 1)))
    assert not find_delays(samples * turns, nominal).any()


def test_gradient_delays_are_corrected_reported_and_optional(tmp_path, capsys):
    samples, nominal, true = delayed_spokes((0.8, 1.2, 0), spokes=60)
    source = b.write_npz(tmp_path / "in.npz", kspace=samples, traj=nominal, n=TRUTH.shape)
    wanted = reconstruct(
        samples, trajectory=true.clip(-0.505, 0.505), matrix=TRUTH.shape, method="zero-filled"
    ).image
    assert (
        recon(source, tmp_path / "on.h5") == recon(source, tmp_path / "off.h5", "--no-delay-correction") == 0
    )
    assert capsys.readouterr().out.count("delays of 0.80 samples along rows and 1.20") == 1
    on, off = (relative_error(stored(tmp_path / name)[0], wanted) for name in ("on.h5", "off.h5"))
    assert on < 0.01 < 0.05 < off


@pytest.mark.parametrize("columns", [slice(None), slice(None, None, 2), slice(None, None, -1)])
def test_a_reference_of_another_view_is_warned_of(real_data, columns):
    kspace = np.load(real_data / "kspace/lowres_16ch.npz")["kspace"]
    with warnings.catch_warnings(action="ignore"):
        result = reconstruct(kspace, regular_lines(96, 3), calibration=kspace[..., 36:60][..., columns])
    assert result.poor_fit == (columns != slice(None)) == (psnr(result.image, rss_image(kspace)) < 30)
