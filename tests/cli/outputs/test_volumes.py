"""What a 3D scan gives, and a long run that is stopped."""

import signal
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from jointdiff_jax import load_result
from jointdiff_jax.io.output import staging
from tests.cli.outputs.scans import CLOSE, NORMAL, PHASE, READ, header_message, messages, sent
from tests.cli.outputs.test_dicom import read
from tests.cli.running import alter_reconstruct, recon, stored
from tests.io import builders as b

VOLUME, SLICES = b.make_volume(coils=2, depth=12, rows=8, columns=6)
PLANES = b.rss(SLICES).T  # (partition, line, readout)
HEADER, CENTRE = b.header_xml((12, 8, 6), fov=(12, 16, 18), recon_fov=(12, 16, 18)), np.array([10, -20, 30])


def records():
    place = {"read_dir": tuple(READ), "phase_dir": tuple(PHASE), "slice_dir": tuple(NORMAL)}
    return [
        b.acquisition(
            VOLUME[:, :, line, part],
            line,
            counters={"kspace_encode_step_2": part},
            position=tuple(CENTRE),
            **place,
        )
        for line, part in np.ndindex(8, 6)
    ]


def test_dicom_has_the_planes_of_the_partitions_also_from_a_stored_result(tmp_path):
    scan = b.write_ismrmrd(tmp_path / "scan.h5", HEADER, records())
    assert recon(scan, tmp_path / "direct", "--format", "dicom") == recon(scan, tmp_path / "out.h5") == 0
    load_result(tmp_path / "out.h5").save(tmp_path / "later", format="dicom")
    for images in (read(tmp_path / "direct"), read(tmp_path / "later")):
        slope = images[0].RealWorldValueMappingSequence[0].RealWorldValueSlope
        b.assert_close(slope * np.array([image.pixel_array for image in images]), PLANES, 1e-4)
        for part, image in enumerate(images):
            corner = CENTRE - 6 * READ - 8 * PHASE + 3 * (part - 3) * NORMAL
            np.testing.assert_allclose(image.ImagePositionPatient, corner, atol=1e-3)
            np.testing.assert_allclose(image.ImageOrientationPatient, [*READ, *PHASE], atol=1e-5)
            assert (image.PixelSpacing, image.SliceThickness, image.MRAcquisitionType) == ([2, 1], 3, "3D")


def test_a_stream_has_them_too_and_each_names_the_poor_columns(monkeypatch):
    def mark_the_fifth(part, count=iter(range(99))):  # noqa: B008
        part.poor_fit_cause[:] = "residual" * (next(count) == 4)
        return part

    alter_reconstruct(monkeypatch, mark_the_fifth)
    _, images = sent(monkeypatch, header_message(HEADER) + messages(records()) + CLOSE)
    b.assert_close(np.array([image.data[0, 0] for image in images]), PLANES, 1e-4)
    for part, image in enumerate(images):
        np.testing.assert_allclose(image.position, CENTRE + 3 * (part - 3) * NORMAL, atol=1e-3)
        assert image.slice == part and "(residual in columns 4)" in image.meta["ImageComments"]


def test_the_preview_begins_with_three_cuts_in_their_true_proportions(tmp_path):
    z, y, x = np.ogrid[-20:20, -30:30, -30:30]
    ball = (np.sqrt((1.5 * z) ** 2 + y**2 + x**2) < 15) * np.exp(0.01j * x)
    lines = [
        b.acquisition(samples[None], line, counters={"kspace_encode_step_2": part})
        for line, rows in enumerate(b.fft(ball, (0, 1, 2)).transpose(1, 2, 0))
        for part, samples in enumerate(rows)
        if abs(line - 30) < 9 > abs(part - 30)
    ]
    header = b.header_xml((40, 60, 60), fov=(60, 60, 60), recon_fov=(60, 60, 60))
    assert recon(b.write_ismrmrd(tmp_path / "scan.h5", header, lines), tmp_path / "out.h5") == 0
    picture = np.asarray(Image.open(tmp_path / "out.h5.png"))[14:60, :180, 0] > 110
    for cut in np.split(picture, 3, axis=1):
        assert [cut.any(axis).sum() for axis in (0, 1)] == pytest.approx([30, 30], abs=2)


STOPPING = """
import os, sys
from jointdiff_jax.cli.main import main
from jointdiff_jax.io.output import staging
add, number, staging._WORTH_KEEPING = staging.Staging.add, int(sys.argv.pop()), 0
def add_and_stop(self, *arguments):
    add(self, *arguments)
    if self.done.sum() >= 3:
        os.kill(os.getpid(), number)
staging.Staging.add = add_and_stop
exit(main())
"""
FLAGS = "--axes", "slice,coil,row,column", "--steps", "3", "--mask", "cartesian2_acl30"


@pytest.fixture
def scan(tmp_path):
    return b.write_npy(tmp_path / "scan.npy", b.make_kspace(slices=8))


@pytest.mark.parametrize(("number", "name"), [(signal.SIGKILL, "out.h5"), (signal.SIGTERM, "out.npy")])
def test_a_stopped_run_goes_on_and_gives_the_unbroken_runs_image(scan, tmp_path, capsys, number, name):
    words = "recon", scan, "-o", tmp_path / name, "--method", "tv", *FLAGS, str(int(number))
    stopped = subprocess.run([sys.executable, "-c", STOPPING, *words], capture_output=True, text=True)
    assert stopped.returncode and not (tmp_path / name).exists()
    assert (f"{name}.unfinished" in stopped.stderr) == (number == signal.SIGTERM)
    assert recon(scan, tmp_path / name, *FLAGS, method="tv") == 0
    assert "going on after" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {"scan.npy", name, f"{name}.png"}
    assert recon(scan, tmp_path / "unbroken.h5", *FLAGS, method="tv") == 0
    resumed = stored(tmp_path / name) if name.endswith("h5") else np.load(tmp_path / name)
    b.assert_close(resumed, stored(tmp_path / "unbroken.h5"))


@pytest.mark.parametrize("change", ["nothing", "options", "scan"])
def test_only_the_same_work_is_resumed_and_its_marks_are_kept(scan, tmp_path, capsys, monkeypatch, change):
    solved = []

    def stop_at_the_fourth(part):
        solved.append(part)
        if len(solved) == 4:
            raise KeyboardInterrupt
        part.poor_fit_cause[:] = "residual" * (len(solved) == 1)
        return part

    monkeypatch.setattr(staging, "_WORTH_KEEPING", 0)
    alter_reconstruct(monkeypatch, stop_at_the_fourth)
    assert recon(scan, tmp_path / "out.h5", *FLAGS) == 130
    assert "goes on from the slices in" in capsys.readouterr().err
    if change == "scan":
        b.write_npy(scan, b.make_kspace(slices=8, seed=1))
    assert recon(scan, tmp_path / "out.h5", *FLAGS, *["--seed", 1] * (change == "options")) == 0
    is_resumed = change == "nothing"
    assert (len(solved), "do not trust slice 0" in capsys.readouterr().err) == (
        12 - 3 * is_resumed,
        is_resumed,
    )
    assert not (tmp_path / "out.h5.unfinished").exists()
