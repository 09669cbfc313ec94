"""Files that other people's tools wrote."""

import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from jointdiff_jax.physics.masks import acceleration, make_mask
from tests.io import builders as b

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


def test_epi_is_refused_by_name(real_data):
    with pytest.raises(InputError, match="EPI"):
        open_scan(real_data / "formats/twix_epi.dat")


@pytest.mark.parametrize("pattern", ["cartesian4_acl4", "swapped4", "gaussian4", "radial11"])
def test_undersampled_heads_are_read_as_they_are(real_data, tmp_path, pattern):
    for path in (real_data / "kspace").glob("*.npz"):
        with open_scan(path) as scan:
            kspace = scan.read() * make_mask(pattern, scan.image_shape)
        with open_scan(b.write_h5(tmp_path / "scan.h5", kspace=kspace)) as scan:
            assert scan.support is None
            assert (scan.read() == kspace).all()
