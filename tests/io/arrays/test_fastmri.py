import numpy as np
import pytest

from jointdiff_jax.io import open_scan
from tests.io import builders as b

STACK = b.make_kspace(slices=3, rows=40, columns=24)


def test_single_coil_files_are_slices(tmp_path):
    with open_scan(b.write_h5(tmp_path / "scan.h5", kspace=STACK[:, 0])) as scan:
        b.assert_close(scan.read(), STACK[:, :1])
        assert "--axes coil,row,column" in scan.notes[-1]


def test_many_coils_need_no_flag(tmp_path):
    kspace = b.make_kspace(slices=2, coils=20, rows=24, columns=16)
    with open_scan(b.write_h5(tmp_path / "scan.h5", kspace=kspace)) as scan:
        b.assert_close(scan.read(), kspace)


def test_the_mask_of_a_test_file_is_applied(tmp_path):
    mask = (np.arange(24) % 2 == 0).astype(np.float32)
    with open_scan(b.write_h5(tmp_path / "scan.h5", kspace=STACK, mask=mask)) as scan:
        b.assert_close(scan.read(), STACK * mask)


@pytest.mark.parametrize(
    ("recon", "crop"), [((20, 21, 1), (20, 21)), ((32, 32, 1), (24, 24)), ((40, 24, 1), None)]
)
def test_the_header_crops(tmp_path, recon, crop):
    path = b.write_h5(tmp_path / "scan.h5", kspace=STACK, ismrmrd_header=b.header_xml((40, 24, 1), recon))
    with open_scan(path) as scan:
        assert scan.crop == crop
        assert scan.geometry.voxel_size == (2, 2, 2)


def test_the_header_names_the_padding_unless_samples_lie_in_it(tmp_path):
    header = b.header_xml((40, 24, 1), lines=(10, 19))
    acquired = (np.arange(24) >= 2) & (np.arange(24) < 22)
    kspace = STACK * (acquired & (np.arange(24) % 3 == 0))
    with open_scan(b.write_h5(tmp_path / "a.h5", kspace=kspace, ismrmrd_header=header)) as scan:
        assert (scan.support == acquired).all()
    with open_scan(b.write_h5(tmp_path / "b.h5", kspace=STACK, ismrmrd_header=header)) as scan:
        assert scan.support is None


def test_rows_are_the_readout_also_for_the_voxel_size(tmp_path):
    header = b.header_xml((40, 24, 1)).replace(b"<x>80</x>", b"<x>120</x>")
    with open_scan(b.write_h5(tmp_path / "scan.h5", kspace=STACK, ismrmrd_header=header)) as scan:
        assert scan.geometry.voxel_size[:2] == (3, 2)


def test_the_thickness_is_that_of_the_reconstructed_slice(tmp_path):
    header = b.header_xml((40, 24, 1), fov=(80, 48, 4.5), recon_fov=(80, 48, 3))
    with open_scan(b.write_h5(tmp_path / "scan.h5", kspace=STACK, ismrmrd_header=header)) as scan:
        assert scan.geometry.voxel_size[2] == 3
