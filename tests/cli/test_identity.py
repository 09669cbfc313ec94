"""No result is taken for another scan's, and nothing finished is lost."""

import errno
import os

import h5py
import numpy as np
import pytest
from PIL import Image

from jointdiff_jax import InputError, load_result, open_scan, reconstruct_file
from jointdiff_jax.io.output import result, staging
from tests.cli.running import alter_reconstruct, recon, stored
from tests.io import builders as b

FORMATS = pytest.mark.parametrize("flags", [(), ("--format", "dicom")], ids=["h5", "dicom"])
AXES = "--axes", "slice,coil,row,column"


def write_scan(path, seed=0, slices=1):
    """All have one size and one time stamp."""
    path.parent.mkdir(exist_ok=True)
    os.utime(b.write_npy(path, b.make_kspace(slices, seed=seed)), (1e9, 1e9))
    return path


def flip_a_bit(path, name, place):
    with h5py.File(path) as file:
        offset = file[name].id.get_chunk_info(place).byte_offset + 40
    content = bytearray(path.read_bytes())
    content[offset] ^= 1
    path.write_bytes(content)


@FORMATS
def test_a_folder_knows_its_scans_by_their_content(tmp_path, capsys, flags):
    for folder, seed, status, words in (
        ("a", 0, 0, "1 reconstructed"),
        ("copy", 0, 0, "1 already done"),
        ("b", 1, 1, "result of another scan"),
    ):
        assert (
            recon(write_scan(tmp_path / folder / "t1.npy", seed).parent, tmp_path / "out", *flags) == status
        )
        assert words in "".join(printed := capsys.readouterr()) and "other options" not in printed.err


@pytest.mark.parametrize("more", [["--complex"], ["--keep-patient"], ["--mask", "cartesian2"]])
def test_dicom_of_other_options_is_named(tmp_path, capsys, more):
    scans = write_scan(tmp_path / "a" / "t1.npy").parent
    assert recon(scans, tmp_path / "out", "--format", "dicom", *more) == 0
    assert recon(scans, tmp_path / "out", "--format", "dicom") == 0
    assert "other options" in capsys.readouterr().err


def test_part_of_a_dicom_series_is_not_done(tmp_path, monkeypatch, capsys):
    scans, replace = write_scan(tmp_path / "a" / "t1.npy", slices=3).parent, os.replace

    def stop_at_the_second(source, target):
        if str(target).endswith("00002.dcm"):
            raise KeyboardInterrupt
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", stop_at_the_second)
        assert recon(scans, tmp_path / "out", "--format", "dicom", *AXES) == 130
    assert recon(scans, tmp_path / "out", "--format", "dicom", *AXES) == 1
    assert "no whole result" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["calibration", "noise"])
def test_what_goes_with_a_scan_is_part_of_it(tmp_path, name):
    def digest_with(seed):
        values = np.random.default_rng(seed).normal(size=(4, 12, 12, 2)) @ [1, 1j]
        with open_scan(
            write_scan(tmp_path / "a.npy"), **{name: b.write_npy(tmp_path / "b.npy", values)}
        ) as scan:
            return scan.digest()

    assert digest_with(0) == digest_with(0) != digest_with(1)


@pytest.fixture
def stopped(tmp_path, monkeypatch):
    """Words for a run that has three of its six slices, and the slices that it solves from now on."""
    words, solved = (write_scan(tmp_path / "scan.npy", slices=6), tmp_path / "out.h5", *AXES), []

    def stop_at_the_fourth(part):
        solved.append(part)
        if len(solved) == 4 and not list(tmp_path.glob("*.unfinished")) and not is_stopped:
            raise KeyboardInterrupt
        return part

    monkeypatch.setattr(staging, "_WORTH_KEEPING", 0)
    alter_reconstruct(monkeypatch, stop_at_the_fourth)
    is_stopped = False
    is_stopped = recon(*words) == 130
    solved.clear()
    return words, solved


def assert_resumed(stopped, count, seed=0):
    words, solved = stopped
    assert recon(*words) == 0 and len(solved) == count
    b.assert_close(stored(words[1]), b.rss(b.make_kspace(6, seed=seed)), 1e-4)
    assert {path.name for path in words[1].parent.iterdir()} == {"scan.npy", "out.h5", "out.h5.png"}


def test_a_scan_of_the_same_size_and_time_begins_again(stopped):
    write_scan(stopped[0][0], seed=1, slices=6)
    assert_resumed(stopped, 6, seed=1)


def test_a_damaged_slice_is_solved_again(stopped, tmp_path):
    flip_a_bit(tmp_path / "out.h5.unfinished", "sensitivities", 1)
    assert_resumed(stopped, 4)


@pytest.mark.parametrize("room", [0, 20_000, 100_000])
def test_a_full_disk_leaves_the_finished_slices(stopped, monkeypatch, capsys, room):
    def write(self, data, write=result._GuardedFile.write):
        if self.tell() + len(memoryview(data).cast("B")) > room:
            self.failure = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(self, data)

    with monkeypatch.context() as patch:
        patch.setattr(result._GuardedFile, "write", write)
        assert recon(*stopped[0]) == 1 and "Free some space" in capsys.readouterr().err
    stopped[1].clear()
    assert_resumed(stopped, 3)


def test_a_stopped_run_of_other_options_leaves_the_slices_too(stopped, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(staging.Staging, "finish", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
        assert recon(*stopped[0], "--seed", 1) == 130
    stopped[1].clear()
    assert_resumed(stopped, 3)


def test_an_unfinished_file_is_no_result_and_gives_no_maps(stopped, tmp_path):
    with pytest.raises(InputError, match="only 3 of 6 slices"):
        load_result(tmp_path / "out.h5.unfinished")
    with pytest.raises(InputError, match="only 3 of 6 slices"):
        reconstruct_file(stopped[0][0], axes=AXES[1], sensitivities=tmp_path / "out.h5.unfinished")


def test_a_damaged_result_is_refused(tmp_path):
    assert recon(write_scan(tmp_path / "scan.npy"), tmp_path / "out.h5") == 0
    flip_a_bit(tmp_path / "out.h5", "reconstruction", 0)
    with pytest.raises(InputError, match="damaged"):
        load_result(tmp_path / "out.h5")


def test_a_second_run_leaves_a_living_one_alone(tmp_path, monkeypatch, capsys):
    words, others = (write_scan(tmp_path / "scan.npy"), tmp_path / "out.h5"), []
    alter_reconstruct(monkeypatch, lambda part: others.append(recon(*words, "--overwrite")) or part)
    assert (recon(*words), others) == (0, [1])
    assert "Another process is writing" in capsys.readouterr().err


def test_only_our_own_preview_is_replaced(tmp_path):
    scan, picture = write_scan(tmp_path / "scan.npy"), tmp_path / "out.h5.png"
    Image.new("L", (8, 8)).save(picture)
    assert recon(scan, tmp_path / "out.h5") == 1 and Image.open(picture).size == (8, 8)
    assert recon(scan, tmp_path / "out.h5", "--overwrite") == 0
    (tmp_path / "out.h5").unlink()
    assert recon(scan, tmp_path / "out.h5") == 0
