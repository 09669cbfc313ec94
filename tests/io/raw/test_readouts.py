"""ISMRMRD and Siemens files, which hold single readouts."""

import ismrmrd
import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from tests.io import builders as b

KSPACE = b.make_kspace(coils=2, rows=16, columns=20)[0]
HEADER = b.header_xml((20, 16, 1))
JUNK = np.full((2, 20), 100 + 1j)
NOISE = np.random.default_rng(0).normal(size=(2, 64, 2)) @ [1, 1j]


@pytest.fixture
def load(tmp_path):
    def write_and_open(records, header=HEADER):
        return open_scan(b.write_ismrmrd(tmp_path / "scan.h5", header, records))

    return write_and_open


def test_auxiliary_readouts_are_dropped(load):
    junk = [b.acquisition(JUNK, 8, flags=[flag]) for flag in (23, 24, 26, 27, 28, 29, 30, 31)]
    with load(junk + b.acquisitions(KSPACE)) as scan:
        b.assert_close(scan.read()[0], KSPACE)


def test_noise_is_scaled_to_the_imaging_bandwidth(load):
    noise = b.acquisition(NOISE, flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT], sample_time_us=1.25)
    with load([noise, *b.acquisitions(KSPACE)]) as scan:
        b.assert_close(scan.noise, NOISE / 2)


@pytest.mark.parametrize(("mode", "merged"), [("embedded", [7]), ("separate", []), ("external", [])])
def test_calibration_lines(load, mode, merged):
    records = [
        *b.acquisitions(KSPACE, range(0, 16, 2)),
        b.acquisition(KSPACE[:, 7], 7, flags=[20]),
        b.acquisition(JUNK, 8, flags=[20]),  # the imaging line wins
        b.acquisition(KSPACE[:, 9], 9, flags=[20, 21]),
    ]
    with load(records, b.header_xml((20, 16, 1), calibration=mode)) as scan:
        kept = np.isin(np.arange(16), [*range(0, 16, 2), 9, *merged])
        b.assert_close(scan.read()[0], KSPACE * kept[:, None])


def test_averages_are_averaged_and_repetitions_kept_apart(load):
    records = [
        *b.acquisitions(5 * KSPACE, counters={"repetition": 1}),
        *b.acquisitions(KSPACE),
        *b.acquisitions(3 * KSPACE, counters={"average": 1}),
    ]
    with load(records) as scan:
        b.assert_close(scan.read(), np.stack([2 * KSPACE, 5 * KSPACE]))
        assert scan.counters["repetition"].tolist() == [0, 1]


def test_partial_fourier_along_both_axes_is_unmeasured(load):
    records = [b.acquisition(KSPACE[:, 4 + line, 6:], line, center_sample=4) for line in range(12)]
    expected = KSPACE.copy()
    expected[:, :4] = expected[:, :, :6] = 0
    with load(records, b.header_xml((20, 16, 1), lines=(4, 11))) as scan:
        b.assert_close(scan.read()[0], expected)
        assert scan.support is None


def test_discarded_samples_and_reversed_readouts(load):
    padded = np.pad(KSPACE, ((0, 0), (0, 0), (3, 1)), constant_values=99)
    forward = b.acquisitions(padded, range(0, 16, 2), discard_pre=3, discard_post=1, center_sample=13)
    backward = b.acquisitions(
        padded[..., ::-1], range(1, 16, 2), discard_pre=1, discard_post=3, center_sample=13, flags=[22]
    )
    with pytest.warns(UserWarning, match="as in EPI"), load(forward + backward) as scan:
        b.assert_close(scan.read()[0], KSPACE)


def test_oversampling_follows_the_field_of_view_and_a_finer_matrix_pads(load):
    with load(b.acquisitions(KSPACE), b.header_xml((20, 16, 1), (10, 24, 1), recon_fov=(20, 32, 2))) as scan:
        b.assert_close(scan.read()[0], np.pad(KSPACE, ((0, 0), (4, 4), (0, 0))))
        assert scan.crop == (24, 10)
        assert np.flatnonzero(scan.support[:, 0]).tolist() == list(range(4, 20))


def test_other_encodings_are_left_out(load):
    with load([b.acquisition(JUNK, 8, encoding_space_ref=1), *b.acquisitions(KSPACE)]) as scan:
        b.assert_close(scan.read()[0], KSPACE)


def test_3d(load):
    volume, slices = b.make_volume(coils=2, depth=12, rows=8, columns=6)
    records = [
        b.acquisition(volume[:, :, line, partition], line, counters={"kspace_encode_step_2": partition})
        for line, partition in np.ndindex(8, 6)
    ]
    with load(records, b.header_xml((12, 8, 6), (6, 8, 6))) as scan:
        b.assert_close(scan.read(), slices[3:9])


def test_key_chooses_a_group(tmp_path):
    path = b.write_ismrmrd(tmp_path / "scan.h5", HEADER, b.acquisitions(KSPACE), "first")
    b.write_ismrmrd(path, HEADER, b.acquisitions(2 * KSPACE), "second")
    with pytest.raises(InputError, match="--key"):
        open_scan(path)
    with open_scan(path, key="second") as scan:
        b.assert_close(scan.read()[0], 2 * KSPACE)


@pytest.mark.parametrize(
    ("records", "header", "cause"),
    [
        (b.acquisitions(KSPACE, [0, 2, 1, 3]), b.header_xml((20, 16, 1), trajectory="epi"), "multi-shot EPI"),
        (b.acquisitions(KSPACE), b.header_xml((20, 16, 1), trajectory="radial"), "--trajectory"),
        (b.acquisitions(KSPACE, flags=[53]), HEADER, "compressed"),
        (b.acquisitions(KSPACE, flags=[19]), HEADER, "no imaging"),
        ([b.acquisition(JUNK, 900)], HEADER, "encoded matrix"),
        (b.acquisitions(KSPACE), b.header_xml((60000, 60000, 1)), "limits"),
        (b.acquisitions(KSPACE), HEADER[:-30], "XML"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(load, records, header, cause):
    with pytest.raises(InputError, match=cause):
        load(records, header)


def twix_lines(kspace, **options):
    return [b.twix_block(kspace[:, line], line, centre_line=8, **options) for line in range(16)]


def test_siemens_takes_noise_from_the_adjustment_and_sorts_interleaved_slices(tmp_path):
    adjustment = [b.twix_block(NOISE, flags=["NOISEADJSCAN"]), b.twix_block(JUNK)]
    imaging = [b.twix_block(JUNK, 8, flags=["RTFEEDBACK"])]
    for counter, place in enumerate([0, 2, 1]):
        imaging += twix_lines(KSPACE * (place + 1), Sli=counter, height=-5.0 * place)
    with open_scan(b.write_twix(tmp_path / "meas", adjustment, imaging, base=10, lines=16)) as scan:
        b.assert_close(scan.read(), np.stack([KSPACE, 2 * KSPACE, 3 * KSPACE]))
        b.assert_close(scan.noise, NOISE / np.sqrt(0.793))
        assert (scan.crop, scan.geometry.voxel_size) == ((16, 10), (2, 2, 3))


@pytest.mark.parametrize(
    ("extra", "flags", "cause"),
    [
        ("sKSpace.ucTrajectory = 2", [], "radial scan without its trajectory"),
        ("", ["SLICE_ACCEL_REFSCAN"], "multi-slice"),
    ],
)
def test_siemens_refusals(tmp_path, extra, flags, cause):
    path = b.write_twix(
        tmp_path / "meas.dat", twix_lines(KSPACE, flags=flags), base=10, lines=16, extra=extra
    )
    with pytest.raises(InputError, match=cause):
        open_scan(path)


def test_noise_follows_the_receivers_bandwidth_and_the_averaging(load):
    receiver = b"<relativeReceiverNoiseBandwidth>0.5</relativeReceiverNoiseBandwidth>"
    header = HEADER.replace(b"</systemVendor>", b"</systemVendor>" + receiver)
    records = [record for n in range(8) for record in b.acquisitions(KSPACE, counters={"average": n})]
    with load([b.acquisition(NOISE, flags=[19]), *records], header) as scan:
        b.assert_close(scan.noise, NOISE / 2)


AXES = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}


def test_the_middle_of_a_volume_lies_at_its_position(load):
    volume, _ = b.make_volume(coils=2, depth=12, rows=8, columns=6)
    records = [
        b.acquisition(
            volume[:, :, line, part],
            line,
            counters={"kspace_encode_step_2": part},
            position=(1, 2, 3),
            **AXES,
        )
        for line, part in np.ndindex(8, 6)
    ]
    with load(records, b.header_xml((12, 8, 6), (6, 8, 6))) as scan:
        affine = scan.geometry.affine(scan.slice_numbers, (0, 0))
    np.testing.assert_allclose(affine @ [4, 3, 3, 1], [1, 2, 3, 1])
    np.testing.assert_allclose(affine @ [5, 5, 6, 1], [5, 8, 5, 1])


def test_unevenly_spaced_slices_have_no_affine(load):
    records = [
        record
        for number, height in enumerate([0, 5, 12])
        for record in b.acquisitions(KSPACE, counters={"slice": number}, position=(height, 0, 0), **AXES)
    ]
    with load(records) as scan:
        assert scan.geometry.affine([0, 1, 2], (0, 0)) is None
        assert scan.geometry.affine([0, 2], (0, 0))[0, 2] == 12


def test_siemens_echoes_cut_off_samples_centre_line_and_phase_oversampling(tmp_path):
    spoilt = np.where(np.arange(20) < 2, 99, KSPACE)
    blocks = [
        b.twix_block((1 + echo) * spoilt[:, 3 + line], line, centre_line=5, cut=2, Eco=echo)
        for line, echo in np.ndindex(13, 2)
    ]
    extra = "sKSpace.dPhaseOversamplingForDialog = 1.0"
    expected = KSPACE * np.outer(np.arange(16) >= 3, np.arange(20) >= 2)
    with open_scan(b.write_twix(tmp_path / "meas", blocks, base=10, lines=16, extra=extra)) as scan:
        assert (scan.shape[2], scan.crop) == (32, (16, 10))
        b.assert_close(scan.read()[:, :, 8:24], np.stack([expected, 2 * expected]))


def test_siemens_directions_are_those_of_twixtools(tmp_path):
    with open_scan(b.write_twix(tmp_path / "meas", twix_lines(KSPACE), base=10, lines=16)) as scan:
        np.testing.assert_array_equal(scan.geometry.directions, -np.eye(3))
