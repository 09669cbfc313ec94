"""The phase, and frames at one position."""

import warnings

import numpy as np
import pytest

from jointdiff_jax import DataFitWarning, InputError, open_scan, reconstruct, reconstruct_file
from jointdiff_jax.evaluation.simulation import ring_of_coils
from jointdiff_jax.metrics import psnr
from jointdiff_jax.pipeline.prepare import frames
from jointdiff_jax.pipeline.prepare.inputs import Slice, from_arrays
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from tests.io.builders import acquisitions, header_xml, write_cfl, write_ismrmrd
from tests.reference import (
    assert_above,
    coil_images,
    direct_dft,
    random_complex,
    regular_lines,
    relative_error,
    rss_image,
    small_head,
    to_kspace,
)

HEAD, COILS = small_head(), ring_of_coils(4, (63, 60))
TISSUE = HEAD > 0.2
Y, X = np.ogrid[-1:1:63j, -1:1:60j]
PLAIN = {"settings": {"row_margin": 0, "column_margin": 0}, "mend": False}


def scanned(images):
    return (to_kspace(images[:, None] * COILS) + 0.003 * random_complex((len(images), *COILS.shape))).astype(
        np.complex64
    )


def echoes(count=4):
    """They decay, and a field turns them."""
    times = np.arange(count)[:, None, None]
    return HEAD * np.exp(times * (-0.15 * (1.3 - HEAD) + 1j * (0.4 + 0.5 * X + 0.3 * Y**2)))


def varying_masks(count=4):
    return np.array([make_mask("cartesian4_acl10", HEAD.shape, seed=seed) for seed in range(count)])


def change_error(phase, kspace):
    """The largest error in degrees, in tissue, of the phase's change from frame to frame."""
    direct = (coil_images(kspace[1:]) * coil_images(kspace[:-1]).conj()).sum(1)
    return np.degrees(np.abs(np.angle(np.exp(1j * np.diff(phase, axis=0)) * direct.conj()))[:, TISSUE].max())


KSPACE = scanned(echoes())


@pytest.mark.parametrize("method", ["fast", "zero-filled"])
@pytest.mark.parametrize("offset", [(0, 0), (5, -3)])
def test_image_phase_and_sensitivities_give_the_coil_images(method, offset):
    kspace = np.roll(KSPACE[2], offset, (1, 2))
    result = reconstruct(kspace, method=method, **PLAIN if method == "fast" else {})
    product = result.image * np.exp(1j * result.phase) * result.sensitivities
    assert relative_error(product[:, TISSUE], coil_images(kspace)[:, TISSUE]) < 0.02


def test_smooth_phase_goes_to_the_coils_so_slices_do_not_jump():
    spot = np.hypot(Y, X - 0.1) < 0.06
    image = HEAD * np.exp(1j * spot)
    phase = reconstruct(scanned(np.array([image, image * np.exp(2j + 0.5j * Y)])), **PLAIN).phase
    assert np.abs(phase[1] - phase[0])[TISSUE].max() < 0.17  # of 2 rad and a ramp
    assert np.abs(phase[0, TISSUE & ~spot]).mean() < 0.03 and phase[0, spot].mean() > 0.85


@pytest.mark.parametrize(
    "options",
    [{"frames": True, **PLAIN}, {"series": True, **PLAIN}, {"frames": True, "method": "zero-filled"}],
)
def test_full_data_give_the_direct_phase_change(options):
    result = reconstruct(KSPACE, **options)
    assert change_error(result.phase, KSPACE) < 1
    assert relative_error(result.image, rss_image(KSPACE)) < 1e-5


def test_sharing_coils_helps_and_coupling_helps_more():
    alone, shared, coupled = (
        reconstruct(KSPACE, varying_masks(), **options, **PLAIN)
        for options in ({}, {"frames": True}, {"series": True})
    )
    qualities = [psnr(result.image, rss_image(KSPACE)) for result in (alone, shared, coupled)]
    assert_above(qualities[1] - qualities[0], 0.0)
    assert_above(qualities[2] - qualities[1], 4.2)
    assert np.ptp(np.abs(alone.sensitivities), axis=0).max() > 0.01
    assert relative_error(shared.sensitivities, shared.sensitivities[[0] * 4]) < 1e-5


def test_a_bright_noisy_frame_does_not_spoil_the_coils_of_a_clean_one():
    clean, mask = KSPACE[0], varying_masks(1)
    noisy = 10 * (clean + 0.1 * random_complex(clean.shape, seed=1))
    alone, shared = (
        psnr(reconstruct([clean, other], mask, frames=True, **PLAIN).image[0], rss_image(clean))
        for other in (clean, noisy)
    )
    assert_above(shared - alone, -0.1)


def test_without_series_no_frame_is_drawn_towards_another():
    disc, images = np.hypot(Y + 0.1, X) < 0.1, np.array([HEAD] * 4)
    altered = images * (1 + 0.25 * (np.arange(4) == 1)[:, None, None] * disc)

    def shares(**options):
        before, after = (
            reconstruct(scanned(own), varying_masks(), **options, **PLAIN).image for own in (images, altered)
        )
        return (after - before)[:, disc].mean(1) / (0.25 * HEAD[disc].mean())

    assert np.abs(shares(frames=True)[[0, 2, 3]]).max() < 0.02
    assert_above(shares(series=True)[1], 0.9)


def test_interleaved_lines_need_no_centre_but_the_same_lines_do():
    kspace = scanned(HEAD * (1 + 0.1 * np.arange(4)[:, None, None] * (X > 0)))
    masks = np.array([np.roll(regular_lines(60, 2), frame) for frame in range(4)])[:, None]
    result = reconstruct(kspace, masks, frames=True, **PLAIN)
    assert_above(psnr(result.image, rss_image(kspace)), 47.4)
    assert not result.poor_fit.any()
    with pytest.warns(DataFitWarning, match="too sparsely"):
        reconstruct(kspace, masks[0], frames=True, **PLAIN)


@pytest.mark.parametrize(("turn", "cause"), [(0, "shading"), (2, "")])
def test_frames_fill_each_others_gaps_beside_a_thin_centre(turn, cause):
    masks = np.array([np.roll(regular_lines(60, 9), turn * frame) for frame in range(4)])
    kspace = scanned(echoes() * np.exp(8j * X**2))
    with warnings.catch_warnings(action="ignore"):
        result = reconstruct(kspace, (masks | regular_lines(60, 60, 4))[:, None], series=True, **PLAIN)
    assert set(result.poor_fit_cause) == {cause}


def test_a_false_patch_marks_its_own_slice():
    kspace, mask = scanned(np.array([HEAD, HEAD * np.exp(8j * X**2)] * 2)), regular_lines(60, 9, 4)
    with pytest.warns(DataFitWarning, match="slices 1,3: a false spot or patch"):
        result = reconstruct(kspace, mask, **PLAIN)
    assert result.doubtful.any((1, 2)).tolist() == [False, True] * 2


@pytest.mark.parametrize(("rate", "cause"), [(0.15, ""), (0.8, "frames")])
def test_the_mean_over_time_survives_a_slow_drift_and_a_quick_one_is_warned_of(rate, cause):
    kspace = scanned(HEAD * np.exp(1j * rate * np.arange(4)[:, None, None] * (1 + X)))
    masks = np.array([np.roll(regular_lines(60, 2), frame) for frame in range(4)])[:, None]
    with warnings.catch_warnings(action="ignore"):
        result = reconstruct(kspace, masks, frames=True, **PLAIN)
    assert set(result.poor_fit_cause) == {cause}
    if not cause:
        assert_above(psnr(result.image, rss_image(kspace)), 47.6)


@pytest.mark.parametrize(("count", "unrepeated"), [(4, 1), (6, 0.5), (7, 0.25), (8, 0)])
def test_a_mean_with_lines_that_were_measured_once_is_not_trusted(count, unrepeated):
    kspace = scanned(HEAD * np.exp(0.1j * np.arange(count)[:, None, None] * (1 + X)))
    masks = np.array([np.roll(regular_lines(60, 4), frame) for frame in range(count)])[:, None, None]
    _, reference = frames.self_reference(from_arrays(kspace * masks).read, range(count))
    assert reference.unrepeated == unrepeated


def test_two_interleaved_echoes_are_warned_of_though_their_ghosts_fit_the_data():
    kspace = scanned(np.array([HEAD, HEAD * np.exp(1j * (1 + X))]))
    masks = np.array([np.roll(regular_lines(60, 2), frame) for frame in range(2)])[:, None]
    with pytest.warns(DataFitWarning, match="slices 0,1: .* too seldom"):
        result = reconstruct(kspace, masks, frames=True, **PLAIN)
    assert result.data_fit.max() < 1.8 and psnr(result.image, rss_image(kspace)) < 25


def test_a_reference_that_fails_some_frames_marks_all_under_its_coils(monkeypatch):
    moved = to_kspace(np.roll(coil_images(KSPACE[:1]), 5, -1))[..., 19:43, 18:42].repeat(4, 0)
    mended = reconstruct(KSPACE, regular_lines(60, 3), calibration=moved, frames=True, **PLAIN)
    assert not mended.poor_fit.any()
    assert_above(psnr(mended.image, rss_image(KSPACE)), 44)
    monkeypatch.setattr("jointdiff_jax.pipeline.prepare.survey.find_shift", lambda *_: (0.0, 0.0))
    with pytest.warns(DataFitWarning, match="slices 0:4: .* does not match"):
        result = reconstruct(KSPACE, regular_lines(60, 3), calibration=moved, frames=True, **PLAIN)
    assert result.poor_fit.all()


@pytest.mark.parametrize(("count", "has_reference"), [(4, False), (5, True)])
def test_a_spike_marks_only_its_own_frame(count, has_reference):
    kspace, mask = scanned(echoes(count)), regular_lines(60, 2, 0 if has_reference else 16)
    reference = kspace[[0] * count, :, 19:43, 18:42] if has_reference else None
    kspace[2, :, 37, 36] += np.abs(kspace).max() / 2
    with pytest.warns(DataFitWarning, match="slice 2:"):
        result = reconstruct(kspace, mask, calibration=reference, frames=True, **PLAIN)
    assert np.flatnonzero(result.poor_fit).tolist() == [2]


@pytest.mark.filterwarnings("ignore")
def test_doubt_about_the_coils_lasts_as_long_as_they_are_held(monkeypatch):
    monkeypatch.setattr(frames, "LONGEST_WINDOW", 4)
    kspace = scanned(np.array([HEAD] * 12))
    reference = kspace[:, :, 19:43, 18:42].copy()
    kspace[:2, :, 37, 36] += np.abs(kspace).max() / 2  # which in so many frames could be wrong coils
    result = reconstruct(kspace, regular_lines(60, 2), calibration=reference, frames=True, **PLAIN)
    assert result.poor_fit_cause.tolist() == ["residual"] * 12


def test_later_windows_keep_the_coils_and_the_phase(monkeypatch):
    monkeypatch.setattr(frames, "LONGEST_WINDOW", 4)
    kspace, fractions = scanned(echoes(7)), []
    result = reconstruct(kspace, series=True, progress=fractions.append, **PLAIN)
    assert change_error(result.phase, kspace) < 1.5
    assert relative_error(result.sensitivities, result.sensitivities[[0] * 7]) < 1e-5
    assert fractions == sorted(fractions) and fractions[-1] == 1


def test_windows_are_equally_long_and_cover_every_frame():
    for count in range(1, 130):
        spans = frames.windows(count, 20)
        assert {frame for span in spans for frame in span} == set(range(count))
        assert len({len(span) for span in spans}) == 1 and len(spans) == -(-count // 20)


@pytest.mark.parametrize("are_coupled, longest", [(True, 20), (False, 5)])
def test_only_coupled_frames_need_long_windows_once_the_coils_are_known(are_coupled, longest):
    for count, lead in ((100, 0), (47, 30), (21, 20)):
        position = frames.Position(range(count), [], lead, pilot="shared")
        first, *later = position.windows(are_coupled=are_coupled)
        assert lead in first and len(first) > 10 and longest / 2 < max(map(len, later)) <= longest
        assert set(first).union(*later) == set(range(count))
        assert len({len(span) for span in later}) == 1


def test_a_series_off_the_grid_has_spokes_of_its_own_in_each_frame():
    images = echoes()[:, :60]
    spokes = golden_angle_radial(32, (60, 60)).reshape(4, 8, -1, 2)
    kspace = np.array(
        [direct_dft(image * COILS[:, :60], own) for image, own in zip(images, spokes, strict=True)]
    )
    alone, coupled = (
        psnr(reconstruct(kspace, trajectory=spokes, matrix=60, series=series).image, np.abs(images))
        for series in (False, True)
    )
    assert_above(coupled - alone, 6.9)


def test_raw_files_say_which_images_are_frames(tmp_path):
    kspace = np.array([KSPACE, KSPACE[:, ::-1]]) * varying_masks()[:, None]
    records = [
        record
        for number, echo in np.ndindex(2, 4)
        for record in acquisitions(
            kspace[number, echo].mT,
            list(np.flatnonzero(kspace[number, echo].any((0, 1)))),
            counters={"slice": number, "contrast": echo},
        )
    ]
    path = write_ismrmrd(tmp_path / "scan.h5", header_xml((63, 60, 1)), records)
    result = reconstruct_file(path, steps=2, **PLAIN)
    assert result.counters["slice"].tolist() == [0, 1] * 4
    for number in range(2):
        expected = reconstruct(kspace[number].mT, frames=True, steps=2, **PLAIN)
        assert relative_error(result.image[number::2], expected.image) < 1e-3
    apart = reconstruct_file(path, share_coils=False, steps=4, **PLAIN)
    assert relative_error(apart.image[::2], reconstruct(kspace[0].mT, steps=4, **PLAIN).image) < 1e-3
    assert abs(np.diff(apart.phase[::2], axis=0)[:, TISSUE.T].mean() - 0.45) < 0.1


def test_barts_axes_for_slices_are_no_frames(tmp_path):
    array = np.moveaxis(np.array([KSPACE[:3]] * 2), (3, 4, 2, 1, 0), (0, 1, 2, 3, 4))
    path = write_cfl(tmp_path / "scan", array.reshape(63, 60, 1, 4, 1, 3, *[1] * 7, 2))
    with open_scan(path) as scan:
        assert scan.positions.tolist() == [0, 1] * 3 and scan.names_its_frames


def test_a_series_needs_frames_and_the_method_fast():
    for kspace, options, words in (
        (KSPACE[0], {}, "axis of their own"),
        (KSPACE, {"method": "tv"}, "Use fast"),
    ):
        with pytest.raises(InputError, match=words):
            reconstruct(kspace, series=True, **options)


def test_the_mean_over_time_has_no_ghost_of_a_steady_change():
    """Whichever frames measured a line, and how many."""
    full = random_complex((2, 16, 16)).astype(np.complex64)
    masks = [regular_lines(16, 2, 4), *(np.roll(regular_lines(16, 2), n) for n in (1, 2, 3))]
    series = [Slice(full * mask * (1 + 0.2 * n)) for n, mask in enumerate(masks)]
    mean, _ = frames.self_reference(series.__getitem__, range(4))
    assert relative_error(mean.kspace, 1.3 * full) < 0.003
