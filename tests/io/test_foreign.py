import h5py
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from tests.cli.running import recon

NUMBERS = bytes(range(1, 256)) * 4


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("scan.h5", b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "git lfs pull"),
        ("renamed", NUMBERS[:34] + b"GE_MED_NMR" + NUMBERS, "ge_to_ismrmrd"),
        ("P12345.7", NUMBERS, "ge_to_ismrmrd"),
        ("scan.raw", NUMBERS, "philips_to_ismrmrd"),
        ("scan.data", NUMBERS, "PTBresearch/philips_ismrmrd"),
        ("fid", NUMBERS, "`acqp` and `method` beside it"),
        ("method", b"##TITLE=Parameter List", "Bruker"),
        ("scan.mrd", b"yardl\x01\0\0\0" + NUMBERS, "MRD version 2"),
        ("IM0001", bytes(128) + b"DICM" + NUMBERS, "DICOM"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(tmp_path, name, content, words):
    for partner in ("scan.lab", "scan.list"):
        (tmp_path / partner).write_text("partner")
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words):
        open_scan(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "groups", "words"),
    [("a.h5", ["Mrd"], "MRD version 2"), ("ScanArchive_1.h5", ["Data", "Header"], "GE")],
)
def test_other_formats_inside_hdf5_are_named(tmp_path, name, groups, words):
    with h5py.File(tmp_path / name, "w") as file:
        for group in groups:
            file.create_group(group)
    with pytest.raises(InputError, match=words):
        open_scan(tmp_path / name)


def test_a_folder_does_not_pass_over_them_in_silence(tmp_path, capsys):
    (tmp_path / "P12345.7").write_bytes(NUMBERS)
    assert recon(tmp_path, tmp_path / "out") == 1
    assert "ge_to_ismrmrd" in capsys.readouterr().err
