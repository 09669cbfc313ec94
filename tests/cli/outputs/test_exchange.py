"""Images, coil maps and noise, to and from other programs."""

import json
import warnings

import ismrmrd
import nibabel
import numpy as np
import pytest
import scipy.io

import jointdiff_jax as jd
from jointdiff_jax.cli.main import main
from tests.cli.outputs.scans import write_file
from tests.cli.running import recon, stored
from tests.io import builders as b
from tests.reference import random_complex, regular_lines, relative_error, small_scan

KSPACE = b.make_kspace(6, 3, 20, 16)
IMAGES = b.rss(KSPACE)
MIXING = np.eye(3) + 0.4 * random_complex((3, 3), 1)
NOISE = MIXING @ random_complex((3, 240))
COVARIANCE = NOISE @ NOISE.conj().T / 240


def read_cfl(path):
    shape = [int(size) for size in path.with_suffix(".hdr").read_text().splitlines()[1].split()]
    return np.fromfile(path, "<c8").reshape(shape, order="F")


def on_axes(array, *axes):
    """With its axes at these places among BART's 16."""
    return np.moveaxis(array.reshape(array.shape + (1,) * (16 - array.ndim)), range(array.ndim), axes)


def for_bart(kind):
    """K-space as BART holds it, and its coil images on the same axes."""
    if kind == "volume":
        kspace = on_axes(b.make_volume()[0], 3, 0, 1, 2)
        return kspace, b.ifft(kspace, (0, 1, 2))
    if kind == "frames":
        kspace = on_axes(KSPACE.reshape(2, 3, 3, 20, 16), 10, 13, 3, 1, 2)
    else:
        kspace = on_axes(KSPACE[0], 3, 0, 2)
    return kspace, b.ifft(kspace, (0, 1, 2))


@pytest.mark.parametrize("kind", ["plane", "frames", "volume"])
def test_image_and_maps_lie_on_the_axes_of_a_bart_input(kind, tmp_path):
    kspace, coil_images = for_bart(kind)
    flags = "--input-layout", "--complex", "--save-sensitivities", tmp_path / "maps.cfl"
    assert recon(scan := b.write_cfl(tmp_path / "scan", kspace), tmp_path / "out.cfl", *flags) == 0
    b.assert_close(read_cfl(tmp_path / "out.cfl") * read_cfl(tmp_path / "maps.cfl"), coil_images)
    assert recon(scan, tmp_path / "usual.cfl") == 0
    assert np.flatnonzero(np.array(read_cfl(tmp_path / "usual.cfl").shape) > 1).tolist() in (
        [0, 1],
        [0, 1, 13],
    )


def test_chosen_slices_keep_their_axis(tmp_path):
    kspace, coil_images = for_bart("volume")
    scan = b.write_cfl(tmp_path / "scan", kspace)
    assert recon(scan, tmp_path / "out.cfl", "--input-layout", "--slices", "5:8") == 0
    b.assert_close(read_cfl(tmp_path / "out.cfl"), np.linalg.norm(coil_images, axis=3, keepdims=True)[5:8])


def test_the_images_of_a_trajectory_keep_their_frames_on_barts_time_axis(tmp_path):
    samples, trajectory = b.make_radial()
    scan = b.write_cfl(tmp_path / "scan", on_axes(np.stack([samples, 2 * samples]), 10, 3, 2, 1))
    points = b.write_cfl(tmp_path / "traj", 32 * np.pad(trajectory.T, ((0, 1), (0, 0), (0, 0))))
    assert recon(scan, tmp_path / "out.cfl", "--input-layout", "--trajectory", points, "--matrix=32x34") == 0
    assert recon(scan, tmp_path / "out.h5", "--trajectory", points, "--matrix=32x34") == 0
    b.assert_close(read_cfl(tmp_path / "out.cfl"), on_axes(stored(tmp_path / "out.h5"), 10, 0, 1))


def test_both_sets_of_maps_go_to_each_format(tmp_path):
    first, second = random_complex((2, *KSPACE.shape)).astype(np.complex64)
    result = jd.reconstruct(KSPACE, method="zero-filled")
    result = type(result)(**vars(result) | {"sensitivities": first, "second_sensitivities": second})
    for kind in ("cfl", "npy", "mat"):
        result.save(tmp_path / f"out.{kind}", save_sensitivities=tmp_path / f"maps.{kind}")
    maps = np.stack([first, second], 1)
    np.testing.assert_array_equal(np.load(tmp_path / "maps.npy"), maps)
    np.testing.assert_array_equal(read_cfl(tmp_path / "maps.cfl"), on_axes(maps, 13, 4, 3, 0, 1))
    found = scipy.io.loadmat(tmp_path / "maps.mat") | scipy.io.loadmat(tmp_path / "out.mat")
    np.testing.assert_array_equal(found["sensitivities"], maps.transpose(3, 4, 2, 1, 0))
    b.assert_close(found["reconstruction"], IMAGES.transpose(1, 2, 0))
    assert found["poor_fit"].size == 6 and json.loads(found["jointdiff"][0])["format_version"] == 1


@pytest.mark.parametrize(
    ("output", "flags", "words"),
    [
        ("out.cfl", ["--input-layout"], "needs an input that is a BART file"),
        ("out.npy", ["--input-layout"], "Write a .cfl"),
        ("out.h5", ["--save-sensitivities", "maps.nii"], "saved as .cfl, .npy, .mat"),
        ("out.cfl", ["--save-sensitivities", "./out.cfl"], "one file"),
        ("out.h5", ["--save-sensitivities", "scan.npy", "--overwrite"], "is an input"),
        ("out.h5", ["--save-sensitivities", "old.cfl"], "old.hdr exists"),
        ("out.h5", ["--save-sensitivities", "nowhere/maps.cfl"], "cannot write in nowhere"),
        ("out.mat", [], "holds less than 2"),
        ("out.h5", ["--save-sensitivities", "maps.mat"], "holds less than 2"),
    ],
)
def test_what_cannot_be_saved_is_refused_and_nothing_is_written(
    output, flags, words, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jointdiff_jax.io.output.arrays._MOST_MATLAB_BYTES", 1000)
    (tmp_path / "old.hdr").write_text("kept")
    assert recon(b.write_npy(tmp_path / "scan.npy", KSPACE), output, *flags) == 1
    assert words in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"old.hdr", "scan.npy"}


def test_a_folder_of_scans_cannot_share_one_file_of_maps(tmp_path, capsys):
    b.write_npy(tmp_path / "scan.npy", KSPACE)
    assert recon(tmp_path, tmp_path / "results", "--save-sensitivities", tmp_path / "maps.cfl") == 1
    assert "for one scan" in capsys.readouterr().err


def test_a_result_opens_whole_and_keeps_its_place_in_the_patient(tmp_path):
    made = jd.reconstruct_file(write_file(tmp_path / "scan.h5"), method="zero-filled", mask="poisson2")
    made.save(tmp_path / "out.h5")
    loaded = jd.load_result(tmp_path / "out.h5")
    for part in (lambda x: x.arrays(), lambda x: dict(x.counters), lambda x: vars(x.geometry)):
        np.testing.assert_equal(part(loaded), part(made))
    assert loaded.settings == made.settings and loaded.origin.frames() == made.origin.frames()
    for name, result in (("a.nii", made), ("b.nii", loaded)):
        result.save(tmp_path / name)
    assert (tmp_path / "a.nii").read_bytes() == (tmp_path / "b.nii").read_bytes()
    assert nibabel.load(tmp_path / "b.nii").header["sform_code"] == 1


def test_a_poor_result_warns_again_and_other_files_are_refused(tmp_path):
    shifted = KSPACE[:2] * np.array([[1], [-1]])[..., None, None] ** np.add.outer(range(20), range(16))
    with warnings.catch_warnings(action="ignore"):
        jd.reconstruct(shifted.astype(np.complex64), method="zero-filled").save(tmp_path / "out.h5")
    with pytest.warns(jd.DataFitWarning, match="slice 1: the object seems shifted"):
        jd.load_result(tmp_path / "out.h5")
    for other in (b.write_h5(tmp_path / "scan.h5", kspace=KSPACE), b.write_npy(tmp_path / "a.npy", KSPACE)):
        with pytest.raises(jd.InputError, match="not a result"):
            jd.load_result(other)
    with pytest.raises(FileNotFoundError):
        jd.load_result(tmp_path / "none.h5")


def noise_readouts(path):
    flags = [ismrmrd.ACQ_IS_NOISE_MEASUREMENT]
    records = [b.acquisition(part, flags=flags) for part in np.split(NOISE, 4, 1)]
    return b.write_ismrmrd(path, b.header_xml((16, 20, 1)), records)


def noise_adjustment(path):
    blocks = [b.twix_block(part, flags=["NOISEADJSCAN"]) for part in np.split(NOISE, 4, 1)]
    return b.write_twix(path, blocks, base=30, lines=4)


NOISES = {
    "array": lambda _: NOISE,
    "coils last": lambda path: b.write_npy(path, NOISE.T),
    "padded lines": lambda path: b.write_npz(path, noise=np.pad(NOISE, ((0, 0), (0, 360))).reshape(3, 6, -1)),
    "covariance": lambda path: b.write_mat5(path, psi=COVARIANCE),
    "BART samples": lambda path: b.write_cfl(path, on_axes(NOISE.reshape(3, 3, 80), 3, 0, 1)),
    "BART covariance": lambda path: b.write_cfl(path, on_axes(COVARIANCE, 3, 4)),
    "ISMRMRD": noise_readouts,
    "Siemens": noise_adjustment,
}


@pytest.mark.parametrize("kind", NOISES)
def test_noise_in_any_form_gives_its_covariance(kind, tmp_path):
    with jd.open_scan(b.write_npy(tmp_path / "scan.npy", KSPACE), noise=NOISES[kind](tmp_path / "n")) as scan:
        found = scan.noise if "covariance" in kind else scan.noise @ scan.noise.conj().T
    assert relative_error(found / found[0, 0], COVARIANCE / COVARIANCE[0, 0]) < 1e-5


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        (NOISE[:2], "the scan has 3 coils"),
        (NOISE[:, :3], "too few samples"),
        (NOISE * np.nan, "NaN"),
        (KSPACE[0], "peaks"),
    ],
)
def test_what_is_not_noise_is_refused(noise, words, tmp_path, capsys):
    scan, noise = b.write_npy(tmp_path / "scan.npy", KSPACE), b.write_npy(tmp_path / "noise.npy", noise)
    assert main(["info", str(scan), "--noise", str(noise)]) == 1
    assert words in capsys.readouterr().err
    assert main(["info", str(scan), "--noise", str(write_file(tmp_path / "imaging.h5"))]) == 1
    assert "flagged as noise" in capsys.readouterr().err


def test_the_command_whitens_as_reconstruct_does(tmp_path):
    kspace = small_scan() * regular_lines(60, 2, 12)
    noise = random_complex((4, 50)) * np.array([1, 3, 1, 2])[:, None]
    scan, flags = (
        b.write_npy(tmp_path / "scan.npy", kspace),
        ["--noise", b.write_npy(tmp_path / "n.npy", noise)],
    )
    assert recon(scan, tmp_path / "out.h5", *flags, "--steps=5", method="tv") == 0
    white, plain = (jd.reconstruct(kspace, method="tv", steps=5, noise=x).image for x in (noise, None))
    found = stored(tmp_path / "out.h5")[0]
    assert jd.psnr(found, white) > 90 > 60 > jd.psnr(found, plain) and jd.ssim(found, white) > 0.9999
