"""Files that other people's tools wrote."""

import shutil

import nibabel
import numpy as np
import pytest
import scipy.ndimage

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.raw.siemens_protocol import Protocol
from jointdiff_jax.physics.masks import acceleration
from jointdiff_jax.sampling.patterns import make_mask
from tests.cli.running import recon
from tests.io import builders as b
from tests.reference import assert_above

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize(
    ("name", "coils", "matrix"),
    [
        ("bart_2x2", 8, (230, 180)),
        ("poisson_8ch.npy", 8, (230, 180)),
        ("matlab_v73.mat", 16, (96, 96)),
        ("matlab_v5_padded.mat", 8, (320, 256)),
        ("matlab_single_coil.mat", 1, (256, 256)),
        ("ismrmrd_r2.h5", 4, (256, 256)),
        ("ismrmrd_spiral.h5", 1, (220, 220)),
        ("twix_gre.dat", 2, (160, 160)),
    ],
)
def test_opens_without_flags(real_data, name, coils, matrix):
    with open_scan(real_data / "formats" / name) as scan:
        assert (scan.shape[0], scan.coils, scan.crop or scan.image_shape) == (1, coils, matrix)


def test_padding_is_no_acceleration(real_data):
    with open_scan(real_data / "formats/matlab_v5_padded.mat") as scan:
        assert acceleration(scan.sampled, scan.support) == pytest.approx(1)


@pytest.mark.parametrize("pattern", ["cartesian4_acl4", "swapped4", "gaussian4", "radial11"])
def test_undersampled_heads_are_read_as_they_are(real_data, tmp_path, pattern):
    for path in (real_data / "kspace").glob("*.npz"):
        with open_scan(path) as scan:
            kspace = scan.read() * make_mask(pattern, scan.image_shape)
        with open_scan(b.write_h5(tmp_path / "scan.h5", kspace=kspace)) as scan:
            assert scan.support is None
            assert (scan.read() == kspace).all()


def image_of(path, **options):
    with open_scan(path, **options) as scan:
        return scan.cropped(b.rss(scan.read())), scan


def test_a_pulseq_phantom_is_whole_and_round(real_data):
    (image,), scan = image_of(real_data / "scanner/pulseq_gre.dat")
    inside = scipy.ndimage.gaussian_filter(image, 2) > 0.4 * np.percentile(image, 99)
    height, width = (np.ptp(np.flatnonzero(inside.any(axis))) for axis in (1, 0))
    assert (image.shape, scan.geometry.voxel_size) == ((256, 256), (0.875, 0.875, 3))
    assert height == pytest.approx(width, rel=0.05)  # a bubble flattens one side


def test_bipolar_echoes_agree(real_data):
    images, scan = image_of(real_data / "scanner/pulseq_bipolar.dat")
    assert scan.counters["contrast"].tolist() == [0, 1, 2]
    assert_above(np.corrcoef(images.reshape(3, -1)).min(), 0.96)


def test_pulseq_as_nifti_is_the_scanners_own_image(real_data, tmp_path):
    assert recon(real_data / "scanner/pulseq_labelled.dat", tmp_path / "ours.nii") == 0
    ours, theirs = map(
        nibabel.load, (tmp_path / "ours.nii", real_data / "scanner/pulseq_labelled_scanner.nii")
    )
    places = nibabel.affines.apply_affine(
        np.linalg.inv(ours.affine) @ theirs.affine, np.indices((256, 256, 1)).reshape(3, -1).T
    )
    assert np.abs(places[:, 2]).max() < 0.01
    values = scipy.ndimage.map_coordinates(ours.get_fdata()[..., 0], places.T[:2], order=1)
    assert np.corrcoef(values, theirs.get_fdata().ravel())[0, 1] > 0.999


@pytest.mark.parametrize(("name", "cause"), [("epi", "EPI.*--sequence"), ("bipolar", "--sequence")])
def test_pulseq_refusals_without_the_sequence(real_data, tmp_path, name, cause):
    path = real_data / f"scanner/pulseq_{name}.dat"
    with pytest.raises(InputError, match=cause):
        open_scan(shutil.copy(path, tmp_path))


def test_pulseq_without_a_sequence_is_not_cropped(real_data):
    with pytest.warns(UserWarning, match="--sequence"):
        images, _ = image_of(real_data / "scanner/pulseq_xa61.dat")
    assert images.shape == (1, 128, 128)


def test_real_correction_factors_are_in_the_order_of_the_channels(real_data):
    with (real_data / "formats/twix_gre.dat").open("rb") as file:
        file.seek(10240)
        protocol = Protocol(file)
    assert [name.split()[-1] for name in protocol.elements()] == ["BC2", "BC"]
    np.testing.assert_allclose(
        protocol.correction_factors(), [2.010299 - 0.193098j, 2.003815 + 0.141164j], 1e-6
    )


def test_a_siemens_header_gives_its_times_but_not_the_placeholders_of_pulseq(real_data):
    with open_scan(real_data / "formats/twix_gre.dat") as scan:
        assert scan.header.sequence == {"RepetitionTime": 10, "FlipAngle": 15, "PatientPosition": "HFS"}
        assert scan.header.echo_times[0] == 3 and scan.header.patient["PatientName"].startswith("xxx")
    with open_scan(real_data / "scanner/pulseq_labelled.dat") as scan:
        assert (scan.header.sequence, scan.header.echo_times) == ({"PatientPosition": "HFS"}, ())
