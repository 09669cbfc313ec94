"""What scanners and converters really write."""

import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.mask_file import mask_for
from tests.io import builders as b

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KSPACE = b.make_kspace(coils=3, rows=16, columns=20)[0]
NOISE = np.random.default_rng(0).normal(size=(3, 64, 2)) @ [1, 1j]


@pytest.fixture
def load(tmp_path):
    def write_and_open(records, **header):
        return open_scan(b.write_ismrmrd(tmp_path / "scan.h5", b.header_xml((20, 16, 1), **header), records))

    return write_and_open


@pytest.fixture
def load_twix(tmp_path):
    return lambda *parts, **options: open_scan(
        b.write_twix(tmp_path / "a", *parts, base=10, lines=16, **options)
    )


def twix_lines(kspace=KSPACE, lines=range(16), **options):
    return [b.twix_block(kspace[:, line], line, centre_line=8, **options) for line in lines]


def test_siemens_converter_sets_flag_29_on_imaging_lines(load):
    with load(b.acquisitions(KSPACE, flags=[29]), vendor="SIEMENS") as scan:
        b.assert_close(scan.read()[0], KSPACE)


def test_the_converters_true_centre_line_overrules_the_limits(load):
    records = [b.acquisition(KSPACE[:, 4 + line], line, user=[(5, 4)]) for line in range(12)]
    with load(records, vendor="Siemens", lines=(6, 11)) as scan:
        b.assert_close(scan.read()[0], KSPACE * (np.arange(16) >= 4)[:, None])


def test_a_wrong_centre_does_not_change_the_matrix(load):
    with load(b.acquisitions(KSPACE), lines=(6, 15)) as scan:
        b.assert_close(scan.read()[0], KSPACE)


def test_a_converted_file_lies_in_the_patient_as_its_dat_does(load, load_twix):
    # The converter's directions are the columns of the quaternion's matrix: phase, readout, slice.
    axes = {"phase_dir": (1, 0, 0), "read_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    with load(b.acquisitions(KSPACE, **axes), vendor="SIEMENS") as converted, load_twix(twix_lines()) as dat:
        np.testing.assert_allclose(converted.geometry.directions, dat.geometry.directions)
        np.testing.assert_allclose(converted.geometry.corners, dat.geometry.corners)


@pytest.mark.parametrize("centre", [4, 9], ids=["after the flip", "before the flip"])
def test_a_reversed_partial_echo_is_placed_by_its_peak(load, centre):
    with load(b.acquisitions(KSPACE[..., 6:][..., ::-1], flags=[22], center_sample=centre)) as scan:
        b.assert_close(scan.read()[0], KSPACE * (np.arange(20) >= 6))


@pytest.mark.parametrize("unit", [(1, 1), (1 / 20, 1 / 16), (np.pi / 10, np.pi / 8), (25, 31.25)])
def test_a_trajectory_under_a_cartesian_header_places_the_lines(load, unit):
    def points(line):
        return (np.stack([np.arange(20) - 10, np.full(20, line - 8)], 1) * unit).astype(np.float32)

    order = np.random.default_rng(0).permutation(16)
    with load(
        [b.acquisition(KSPACE[:, n], count, points=points(n)) for count, n in enumerate(order)]
    ) as scan:
        assert scan.trajectory is None
        b.assert_close(scan.read()[0], KSPACE)


def test_an_empty_trajectory_is_ignored_and_a_curved_one_is_followed(load, tmp_path):
    with load(b.acquisitions(KSPACE, points=np.zeros((20, 2), np.float32))) as scan:
        b.assert_close(scan.read()[0], KSPACE)
    kspace, points = b.make_radial()
    records = [b.acquisition(kspace[:, n], n, points=points[n, :, ::-1].copy()) for n in range(12)]
    with open_scan(b.write_ismrmrd(tmp_path / "spokes.h5", b.header_xml((32, 32, 1)), records)) as scan:
        b.assert_close(scan.trajectory, points)


def test_user_counters_part_images(load, load_twix):
    records = b.acquisitions(KSPACE) + b.acquisitions(3 * KSPACE, user=[(2, 1)])
    for scan in (load(records), load_twix(twix_lines() + twix_lines(3 * KSPACE, Idc=1))):
        with scan:
            b.assert_close(scan.read(), np.stack([KSPACE, 3 * KSPACE]))
            assert scan.counters["user2"].tolist() == [0, 1]


def test_a_user_counter_that_counts_shots_parts_nothing(load):
    with load([b.acquisition(KSPACE[:, n], n, user=[(0, n % 4)]) for n in range(16)]) as scan:
        b.assert_close(scan.read(), KSPACE[None])


def test_multiband_is_refused(tmp_path, load_twix):
    multiband = b"<multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging>"
    header = b.header_xml((20, 16, 1), calibration="embedded").replace(b"</parallelImaging>", multiband)
    with pytest.raises(InputError, match="simultaneous multi-slice"):
        open_scan(b.write_ismrmrd(tmp_path / "scan.h5", header, b.acquisitions(KSPACE)))
    with pytest.raises(InputError, match="simultaneous multi-slice"):
        load_twix(twix_lines(), extra="sSliceAcceleration.lMultiBandFactor = 2")


def test_flagged_lines_are_multiplied_by_their_correction_factors(load_twix):
    config = (
        '<ParamDouble."dRawDataCorrectionFactorIm"> { <Precision> 16 } } } {\n'
        '{ { "A" } { 9.5 } { 2.0 } { -0.5 } } {{ "B" }{ 8.5 }{ 1.5 }{ }} { { "C" } { 7 } { } { 3 } } } }'
    )
    stored = KSPACE / np.array([2 - 0.5j, 1.5, 3j])[:, None, None]
    blocks = twix_lines(lines=range(6)) + twix_lines(stored, range(6, 16), flags=["RAWDATACORRECTION"])
    with load_twix(blocks, config=config) as scan:
        b.assert_close(scan.read()[0], KSPACE)
    with pytest.warns(UserWarning, match="raw data correction"):
        load_twix(blocks).close()


def elements(*names):
    entry = "sCoilSelectMeas.aRxCoilSelectData[0].asList"
    return "\n".join(
        f'{entry}[{n}].sCoilElementID.tElement = "{name}"\n{entry}[{n}].lADCChannelConnected = {n + 1}'
        for n, name in enumerate(names)
    )


@pytest.mark.parametrize(("ids", "names"), [([2, 0, 1], "ABC"), ([0, 1, 2], "CAB")])
def test_siemens_noise_is_matched_by_channel_and_element(load_twix, ids, names):
    noise = [b.twix_block(NOISE[[2, 0, 1]], flags=["NOISEADJSCAN"], channels=ids)]
    with load_twix(noise, twix_lines(), extra=[elements(*names), elements(*"ABC")]) as scan:
        b.assert_close(scan.noise, NOISE / np.sqrt(0.793))


def test_noise_of_other_elements_is_not_used(load_twix):
    noise = [b.twix_block(NOISE, flags=["NOISEADJSCAN"])]
    with pytest.warns(UserWarning, match="other coil channels"):
        scan = load_twix(noise, twix_lines(), extra=[elements(*"ABX"), elements(*"ABC")])
    with scan:
        assert scan.noise is None


def test_ismrmrd_noise_is_matched_by_the_channel_mask(load):
    noise, records = b.acquisition(NOISE, flags=[19]), b.acquisitions(KSPACE[:2])
    noise.channel_mask[0] = 0b10110
    for record in records:
        record.channel_mask[0] = 0b10010
    with load([noise, *records]) as scan:
        b.assert_close(scan.noise, NOISE[[0, 2]])


def test_masks_drop_phase_encoding_lines(load, load_twix):
    listed = np.arange(16) % 2
    for scan in (load(b.acquisitions(KSPACE)), load_twix(twix_lines())):
        with scan:
            for source in ("cartesian2", listed):
                assert sorted(mask_for(scan, source)[0].sum(1)) == [0] * 8 + [20] * 8
            assert sorted(mask_for(scan, "swapped2")[0].sum(0)) == [0] * 10 + [16] * 10


def test_kz_under_a_2d_cartesian_header_is_not_dropped(load):
    def points(line, kz):
        return np.stack([np.arange(20) / 20 - 0.5, *np.outer([line / 16 - 0.5, kz], np.ones(20))], 1)

    places = [(line, kz) for line in range(16) for kz in (-0.25, 0.25)]
    with pytest.raises(InputError, match="3D"):
        load([b.acquisition(KSPACE[:, at[0]], points=points(*at).astype(np.float32)) for at in places])
