"""`jointdiff recon` on one file. Zero filling keeps these fast; the samplers have their own tests."""

import dataclasses
import json
import os
import subprocess
import sys
import threading

import h5py
import nibabel
import numpy as np
import pytest
from PIL import Image

from jointdiff_jax.io.output.result import describe_result
from jointdiff_jax.io.settings_file import Tuned, write_settings
from jointdiff_jax.pipeline import schedule
from jointdiff_jax.sampling.patterns import make_mask
from tests.cli.running import alter_reconstruct, batches_of, recon, stored
from tests.io import builders as b

STACK = b.make_kspace(slices=3)


@pytest.fixture
def scan(tmp_path):
    return b.write_h5(
        tmp_path / "Jane Roe.h5", kspace=STACK, ismrmrd_header=b.header_xml((32, 24, 1), (16, 20, 1))
    )


def test_the_result_is_fastmris_and_names_nobody(scan, tmp_path):
    target = tmp_path / "out.h5"
    assert recon(scan, target) == 0
    with h5py.File(target) as result:
        assert result["reconstruction"].dtype == np.float32
        b.assert_close(result["reconstruction"][()], b.rss(STACK)[:, 8:24, 2:22], 1e-4)
        assert result["sensitivities"].shape == (3, 4, 16, 20)
        assert result.attrs["format_version"] == 1
        assert json.loads(result.attrs["settings"])["method"] == "zero-filled"
    assert b"Jane" not in target.read_bytes()
    assert Image.open(tmp_path / "out.h5.png").height == 3 * 16 + 18  # a row for each slice, and the legend


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_result_is_in_the_inputs_units(tmp_path, scale):
    assert recon(b.write_npy(tmp_path / "in.npy", STACK * scale), tmp_path / "out.h5") == 0
    b.assert_close(stored(tmp_path / "out.h5"), b.rss(STACK) * scale, 1e-4)


def test_chosen_slices_stream_through_in_chunks(scan, tmp_path, monkeypatch):
    batches_of(monkeypatch, 1)
    assert recon(scan, tmp_path / "out.h5", "--slices", "0,-1", "--no-crop") == 0
    b.assert_close(stored(tmp_path / "out.h5"), b.rss(STACK[::2]), 1e-4)
    assert stored(tmp_path / "out.h5", "slice_numbers").tolist() == [0, 2]


def test_an_empty_slice_and_a_dead_coil_are_no_error(tmp_path):
    kspace = STACK.copy()
    kspace[1] = kspace[:, 2] = 0
    assert recon(b.write_npy(tmp_path / "in.npy", kspace), tmp_path / "out.h5") == 0
    b.assert_close(stored(tmp_path / "out.h5"), b.rss(kspace), 1e-4)


@pytest.mark.parametrize("from_file", [False, True])
def test_retrospective_undersampling(scan, tmp_path, capsys, from_file):
    mask = make_mask("cartesian3", (32, 24), seed=5)
    source = b.write_npy(tmp_path / "mask.npy", mask[0]) if from_file else "cartesian3"
    assert recon(scan, tmp_path / "out.h5", "--mask", source, "--seed", 5, "--no-crop") == 0
    b.assert_close(stored(tmp_path / "out.h5"), b.rss(STACK * mask), 1e-4)
    assert (stored(tmp_path / "out.h5", "mask") == mask).all()
    assert "acceleration 3.00" in capsys.readouterr().out


def test_a_pattern_lies_inside_the_padding(tmp_path, capsys):
    padded = b.write_npy(tmp_path / "in.npy", np.pad(STACK, ((0, 0), (0, 0), (0, 0), (6, 6))))
    assert recon(padded, tmp_path / "out.h5", "--mask", "cartesian3") == 0
    assert "acceleration 3.00" in capsys.readouterr().out


def read_bart(path):
    sizes = [int(word) for word in path.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(path, "<c8").reshape(sizes, order="F").squeeze().transpose(2, 0, 1)


def read_nifti(path):
    return nibabel.load(path).get_fdata().transpose(2, 0, 1)


@pytest.mark.parametrize(
    ("name", "read"),
    [("a.npy", np.load), ("a.cfl", read_bart), ("a.nii", read_nifti), ("a.nii.gz", read_nifti)],
)
def test_the_suffix_chooses_the_writer(scan, tmp_path, name, read):
    assert recon(scan, tmp_path / name, "--no-crop") == 0
    b.assert_close(read(tmp_path / name), b.rss(STACK), 1e-4)
    assert not list(tmp_path.glob(".*"))


def test_a_png_result_has_no_second_picture(scan, tmp_path):
    assert recon(scan, tmp_path / "a.png", "--slices", 0) == 0
    assert [path.name for path in tmp_path.glob("*.png")] == ["a.png"]
    picture = Image.open(tmp_path / "a.png")
    assert np.corrcoef(np.ravel(picture), b.rss(STACK)[0, 8:24, 2:22].ravel())[0, 1] > 0.99
    assert json.loads(picture.text["jointdiff"])["format_version"] == 1


def test_nifti_puts_the_centre_of_each_slice_at_its_position(tmp_path):
    axes = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}
    records = [
        record
        for repetition, number in np.ndindex(2, 3)
        for record in b.acquisitions(
            STACK[number],
            range(12, 20),
            counters={"slice": number, "repetition": repetition},
            position=(10 + 5 * number, 20, 30),
            **axes,
        )
    ]
    source = b.write_ismrmrd(tmp_path / "in.h5", b.header_xml((24, 32, 1), (12, 32, 1)), records)
    assert recon(source, tmp_path / "out.nii") == 0
    image = nibabel.load(tmp_path / "out.nii")
    assert (image.shape, image.header.get_zooms()[:3]) == ((32, 12, 3, 2), (2, 2, 5))
    np.testing.assert_allclose(image.affine @ [16, 6, 2, 1], [-20, -20, 30, 1])  # LPS becomes RAS
    np.testing.assert_allclose(image.affine @ [17, 7, 0, 1], [-10, -22, 32, 1])


def test_nifti_claims_no_orientation_that_it_does_not_know(scan, tmp_path):
    assert recon(scan, tmp_path / "out.nii") == 0
    header = nibabel.load(tmp_path / "out.nii").header
    assert (header["sform_code"], header["qform_code"], header.get_zooms()) == (0, 0, (2, 2, 2))


def test_a_trajectory_reaches_the_solver(tmp_path):
    kspace, trajectory = b.make_radial(shots=48)
    assert (
        recon(b.write_npz(tmp_path / "in.npz", kspace=kspace, traj=trajectory, n=32), tmp_path / "out.h5")
        == 0
    )
    truth = b.rss(b.make_kspace(1, 3, 32, 32))
    assert np.corrcoef(stored(tmp_path / "out.h5").ravel(), truth.ravel())[0, 1] > 0.9


def test_poor_fits_are_named_by_their_number_in_the_file(scan, tmp_path, monkeypatch, capsys):
    def spoil(result):
        return dataclasses.replace(
            result, poor_fit_cause=np.array(["", "lines"]), std=result.image / 10, error_bar=result.image / 5
        )

    batches_of(monkeypatch, 2)
    alter_reconstruct(monkeypatch, spoil)
    assert recon(scan, tmp_path / "out.h5", "--slices", "1:", "--quiet") == 0
    output = capsys.readouterr()
    assert (output.out, len(output.err.splitlines())) == ("", 1)
    assert "slice 2: lines disagree" in output.err
    b.assert_close(stored(tmp_path / "out.h5", "std"), stored(tmp_path / "out.h5") / 10)
    b.assert_close(stored(tmp_path / "out.h5", "error_bar"), stored(tmp_path / "out.h5") / 5)
    picture = np.asarray(Image.open(tmp_path / "out.h5.png")).astype(int)
    is_red = picture[..., 0] > picture[..., 1:].max(-1) + 100
    assert is_red[16, :20].all() and not is_red[0, :20].any()  # the border of the second slice
    assert (
        is_red[2 * 16 + 16 :].any() and picture[:16, 3 * 20 : 4 * 20].any()
    )  # the legend, and a fourth tile


def test_the_config_chooses_the_method_and_flags_override_it(scan, tmp_path):
    write_settings(tmp_path / "tuned.json", Tuned("tv", {"steps": 1, "mu": 2, "real_image": True}))
    flags = ["--config", tmp_path / "tuned.json", "--set", "mu=1e-3", "--set", "real_image=false"]
    assert recon(scan, tmp_path / "out.h5", *flags, method=None) == 0
    used = describe_result(tmp_path / "out.h5")["settings"]
    assert used.items() >= {"method": "tv", "steps": 1, "mu": 1e-3, "real_image": False}.items()


def test_a_whole_process_imports_no_heavy_library_and_survives_an_unwritable_cache(scan, tmp_path):
    program = (
        "import sys; from jointdiff_jax.cli.main import main; status = main();"
        "print(status, {'matplotlib', 'nibabel', 'ismrmrd', 'twixtools'} & set(sys.modules))"
    )
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    words = ["recon", scan, "-o", tmp_path / "out.h5", "--method", "zero-filled", "--quiet"]
    process = subprocess.run(
        [sys.executable, "-c", program, *words],
        env=environment | {"XDG_CACHE_HOME": str(scan / "below a file")},
        capture_output=True,
        text=True,
    )
    assert (process.stdout, process.stderr) == ("0 set()\n", "")


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="the cores are counted as on Linux")
@pytest.mark.parametrize(
    ("call", "chosen"), [("main()", None), ("main()", "3"), ("main(sys.argv[1:])", None)]
)
def test_only_the_command_itself_makes_a_device_of_each_core(scan, tmp_path, call, chosen):
    program = f"import sys, jax; from jointdiff_jax.cli.main import main; print({call}, jax.device_count())"
    environment = {k: v for k, v in os.environ.items() if k not in ("JAX_NUM_CPU_DEVICES", "XLA_FLAGS")}
    environment |= {"JAX_PLATFORMS": "cpu"} | ({"JAX_NUM_CPU_DEVICES": chosen} if chosen else {})
    words = ["recon", scan, "-o", tmp_path / "out.h5", "--method", "zero-filled", "--quiet", "--no-crop"]
    process = subprocess.run(
        [sys.executable, "-c", program, *words], env=environment, capture_output=True, text=True
    )
    cores = min(len(os.sched_getaffinity(0)), 16) if call == "main()" else 1
    assert process.stdout == f"0 {chosen or cores}\n", process.stderr
    b.assert_close(stored(tmp_path / "out.h5"), b.rss(STACK), 1e-4)


def test_chunks_overlap_and_keep_their_order(scan, tmp_path, monkeypatch):
    real, second_is_done, waited = schedule._Solver.__call__, threading.Event(), []

    def first_waits_for_second(solver, windows, *others):
        is_first = np.array_equal(windows[0].frames.kspace, STACK[:1])
        waited.append(is_first and second_is_done.wait(60))
        result = real(solver, windows, *others)
        second_is_done.set()
        return result

    batches_of(monkeypatch, 1)
    monkeypatch.setattr(schedule._Solver, "__call__", first_waits_for_second)
    assert recon(scan, tmp_path / "out.h5", "--no-crop") == 0 and sum(waited) == 1
    b.assert_close(stored(tmp_path / "out.h5"), b.rss(STACK), 1e-4)


def test_our_prior_goes_by_name_and_an_earlier_one_is_pointed_to(scan, tmp_path, capsys):
    assert recon(scan, tmp_path / "out.h5", "--prior", "bundled-0.2") == 1
    assert "CHANGELOG.md" in capsys.readouterr().err
    assert recon(scan, tmp_path / "out.h5", "--prior", "bundled") == 0
    assert describe_result(tmp_path / "out.h5")["request"]["prior"] == "bundled"
