"""A separate reference scan reaches `Scan.read_calibration` from every format, and never the k-space."""

import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from tests.io import builders as b

STACK = b.make_kspace(slices=2)
MEASURED = STACK * (np.arange(32) % 2 == 0)[:, None]
REFERENCE = b.make_kspace(slices=2, seed=1)[..., 11:21, 6:18]
HEADER = b.header_xml((24, 32, 1), calibration="separate")


def check(path, expected=REFERENCE, **options):
    with open_scan(path, **options) as scan:
        b.assert_close(scan.read(), MEASURED)
        for number in range(2):
            found = scan.read_calibration(number)
            b.assert_close(found[:, found.any((0, 2))][..., found.any((0, 1))], expected[number])


def records(stack, lines=None, **options):
    return [r for n in range(2) for r in b.acquisitions(stack[n], lines, counters={"slice": n}, **options)]


IMAGING = records(STACK, range(0, 32, 2))


@pytest.mark.parametrize("header", [HEADER, b.header_xml((24, 32, 1))], ids=["stated", "silent"])
def test_ismrmrd(tmp_path, header):
    check(b.write_ismrmrd(tmp_path / "a.h5", header, records(REFERENCE, flags=[20]) + IMAGING))


def test_ismrmrd_with_an_encoding_of_its_own(tmp_path):
    other = b.header_xml((12, 10, 1), fov=(48, 64, 2))
    encoding = other[other.index(b"<encoding>") :]
    header = b.header_xml((24, 32, 1)).replace(b"</ismrmrdHeader>", encoding)
    reference = records(REFERENCE, flags=[20], encoding_space_ref=1)
    check(b.write_ismrmrd(tmp_path / "a.h5", header, reference + IMAGING))


def test_siemens(tmp_path):
    blocks = [
        b.twix_block(REFERENCE[n, :, line], line, flags=["PATREFSCAN"], Sli=n)
        for n, line in np.ndindex(2, 10)
    ]
    blocks += [b.twix_block(STACK[n, :, 2 * i], 2 * i, centre_line=16, Sli=n) for n, i in np.ndindex(2, 16)]
    check(b.write_twix(tmp_path / "a.dat", blocks, base=12, lines=32, extra="sPat.ucRefScanMode = 4"))


def test_a_3d_reference_is_cut_into_the_same_slices(tmp_path):
    volume, slices = b.make_volume(coils=2, depth=12, rows=12, columns=10)

    def readouts(data, step, **options):
        return [
            b.acquisition(data[:, :, line, part], line, counters={"kspace_encode_step_2": part}, **options)
            for line, part in np.ndindex(data.shape[2:])
            if line % step == 0
        ]

    header = b.header_xml((12, 12, 10), calibration="separate")
    content = readouts(2 * volume[:, :, 2:10, 1:9], 1, flags=[20]) + readouts(volume, 2)
    with open_scan(b.write_ismrmrd(tmp_path / "a.h5", header, content)) as scan:
        b.assert_close(scan.read_calibration(5), 2 * slices[5, :, 2:10, 1:9])


def test_beside_the_kspace(tmp_path):
    check(b.write_h5(tmp_path / "a.h5", kspace=MEASURED, calibration=REFERENCE))
    check(b.write_npz(tmp_path / "a.npz", data=MEASURED, calibration=REFERENCE[0]), REFERENCE[[0, 0]])
    check(
        b.write_mat5(tmp_path / "a.mat", k=MEASURED.T, calibration=REFERENCE.T), axes="column,row,coil,slice"
    )


def test_a_file_of_its_own(tmp_path):
    path = b.write_h5(tmp_path / "a.h5", kspace=MEASURED)
    for calibration in (
        b.write_npy(tmp_path / "r.npy", REFERENCE),
        b.write_mat73(tmp_path / "r.mat", acs=REFERENCE.transpose(2, 3, 0, 1)),
        b.write_cfl(tmp_path / "r", REFERENCE.transpose(2, 3, 1, 0).reshape(10, 12, 1, 4, *[1] * 9, 2)),
        b.write_ismrmrd(tmp_path / "r.h5", HEADER, records(REFERENCE, flags=[20])),
    ):
        check(path, calibration=calibration)


def test_a_reference_of_other_coils_or_another_view_is_refused(tmp_path):
    path = b.write_ismrmrd(tmp_path / "a.h5", HEADER, IMAGING)
    with pytest.raises(InputError, match=r"r\.npy.*4 coil"):
        open_scan(path, calibration=b.write_npy(tmp_path / "r.npy", REFERENCE[:, :3]))
    with pytest.raises(InputError, match="covers 20 x 24 mm"):
        open_scan(
            path,
            calibration=b.write_ismrmrd(tmp_path / "r.h5", b.header_xml((12, 10, 1)), records(REFERENCE)),
        )
