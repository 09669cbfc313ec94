import pytest

from tests.cli.running import recon, stored
from tests.io import builders as b

KSPACE = b.make_kspace()


@pytest.fixture
def scans(tmp_path):
    folder = tmp_path / "scans"
    folder.mkdir()
    b.write_h5(folder / "a.h5", kspace=KSPACE)
    b.write_cfl(folder / "c", 3 * KSPACE.transpose(0, 2, 3, 1))
    (folder / "README.txt").write_text("not a scan")
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results" / "first"


def results(folder):
    return sorted(path.name for path in folder.iterdir() if path.suffix != ".png")


def test_goes_on_past_a_bad_file(scans, out, capsys):
    (scans / "b.h5").write_bytes(b"broken")
    assert recon(scans, out) == 1
    assert results(out) == ["a.h5", "c.h5"]
    assert capsys.readouterr().err.splitlines()[-1] == "jointdiff: failed: b.h5"
    b.assert_close(stored(out / "c.h5"), 3 * b.rss(KSPACE), 1e-4)


def test_after_a_kill_only_what_is_missing_is_done(scans, out, capsys):
    assert recon(scans, out) == 0
    (out / "c.h5").rename(out / ".partial-0123abcd-c.h5")
    finished = (out / "a.h5").stat().st_ino
    assert recon(scans, out) == 0
    assert results(out) == ["a.h5", "c.h5"]
    assert (out / "a.h5").stat().st_ino == finished
    assert "warning" not in capsys.readouterr().err


def test_a_result_of_other_options_is_kept_with_a_warning(scans, out, capsys):
    assert recon(scans, out) == 0
    assert recon(scans, out, "--mask", "cartesian2") == 0
    assert capsys.readouterr().err.count("other options") == 2
    b.assert_close(stored(out / "a.h5"), b.rss(KSPACE), 1e-4)


def test_another_file_under_a_results_name_is_not_taken_for_done(scans, out):
    out.mkdir(parents=True)
    b.write_h5(out / "a.h5", kspace=KSPACE)
    assert recon(scans, out) == 1
    assert (stored(out / "a.h5", "kspace") == KSPACE).all()


def test_scans_with_one_stem_get_a_result_each(scans, out):
    b.write_npy(scans / "a.npy", 2 * KSPACE)
    assert recon(scans, out) == 0
    assert results(out) == ["a.h5.h5", "a.npy.h5", "c.h5"]
    assert len(list(out.glob("*.png"))) == 3


def test_the_mask_is_no_scan(scans, out):
    mask = b.write_npy(scans / "mask.npy", abs(KSPACE[0, 0]) > 0)
    assert recon(scans, out, "--mask", mask) == 0
    assert results(out) == ["a.h5", "c.h5"]


def test_the_input_folder_is_no_output(scans):
    assert recon(scans, scans, "--overwrite") == 1
    assert (stored(scans / "a.h5", "kspace") == KSPACE).all()


def test_a_folder_without_scans(tmp_path, out, capsys):
    assert recon(tmp_path, out) == 1
    assert "no scans" in capsys.readouterr().err
    assert not out.exists()


def test_processes_divide_the_files(scans, out, monkeypatch, capsys):
    for index, done in ((1, ["c.h5"]), (0, ["a.h5", "c.h5"])):
        monkeypatch.setattr("jointdiff_jax.cli.recon.process_share", lambda index=index: (index, 2))
        assert recon(scans, out) == 0
        assert results(out) == done
        assert f"process {index} of 2 takes" in capsys.readouterr().err


def test_one_scan_into_a_folder(scans, out):
    assert recon(scans / "a.h5", f"{out}/") == 0
    assert results(out) == ["a.h5"]
