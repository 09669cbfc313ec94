import re
import shutil
import subprocess
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest

from jointdiff_jax import reconstruct_file
from jointdiff_jax.io.origin import Header
from tests.cli.outputs.scans import write_file
from tests.cli.running import recon, stored
from tests.io.builders import make_kspace, write_npy
from tests.reference import relative_error


@pytest.fixture
def scan(tmp_path):
    return write_file(tmp_path / "scan.h5")


def read(folder, kind="magnitude"):
    return [pydicom.dcmread(path) for path in sorted(folder.glob(f"{kind}_*.dcm"))]


def pixels(images):
    """These scans peak between 1 and 10, as the phase does, so DICOM has a thousand times our values."""
    assert all("1000 times" in image.ImageComments for image in images)
    return np.array([pydicom.pixels.apply_modality_lut(image.pixel_array, image) for image in images]) / 1000


def test_it_holds_the_images_their_phase_and_the_times_but_no_patient(scan, tmp_path):
    assert (
        recon(scan, tmp_path / "out", "--format", "dicom", "--complex")
        == recon(scan, tmp_path / "out.h5")
        == 0
    )
    magnitude, phase = read(tmp_path / "out"), read(tmp_path / "out", "phase")
    assert relative_error(pixels(magnitude), stored(tmp_path / "out.h5")) < 1e-4
    assert np.abs(pixels(phase) - stored(tmp_path / "out.h5", "phase")).max() < 1e-3
    assert [(image.EchoTime, image.RepetitionTime) for image in magnitude] == [(2.5, 12.5)] * 3 + [
        (5, 12.5)
    ] * 3
    assert magnitude[0].ImageType[0] == "DERIVED" and "RESEARCH" in magnitude[0].ImageComments
    assert len({image.SeriesInstanceUID for image in magnitude + phase}) == 2
    assert len({image.SOPInstanceUID for image in magnitude + phase}) == 12
    assert not any(
        b"Roe" in (text := path.read_bytes()) or b"20200203" in text for path in (tmp_path / "out").iterdir()
    )


def test_the_patient_is_kept_when_asked_for_and_stays_text(scan, tmp_path, capsys):
    assert recon(scan, tmp_path / "out", "--format", "dicom", "--keep-patient") == 0
    image = read(tmp_path / "out")[0]
    assert (image.PatientName, image.StudyDate) == ("Roe^Jane Doe <b>", "20200203")
    assert image.StudyInstanceUID.is_valid and "StudyInstanceUID is not valid" in capsys.readouterr().err
    assert recon(scan, tmp_path / "out.h5", "--keep-patient") == 1


def test_an_earlier_series_is_replaced_whole_or_not_at_all(scan, tmp_path):
    assert recon(scan, tmp_path / "out", "--format", "dicom", "--complex") == 0
    (tmp_path / "out/other.dcm").touch()
    assert recon(scan, tmp_path / "out", "--format", "dicom") == 1
    assert recon(scan, tmp_path / "out", "--format", "dicom", "--slices", "0", "--overwrite") == 0
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["magnitude_00001.dcm", "other.dcm"]


def test_an_unknown_orientation_is_said_aloud(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    write_npy(tmp_path / "in/scan.npy", make_kspace(2))
    assert recon(tmp_path / "in", tmp_path / "out", "--format", "dicom") == 0
    assert "placeholder" in capsys.readouterr().err
    assert "ORIENTATION UNKNOWN" in read(tmp_path / "out/scan")[1].ImageComments


def test_an_unplaced_image_does_not_join_the_patients_frame_of_reference(scan, tmp_path):
    result = reconstruct_file(scan, method="zero-filled")
    origin = replace(result.origin, header=Header(patient={"FrameOfReferenceUID": "1.2.3"}))
    replace(result, origin=origin).save(tmp_path / "placed", format="dicom", keep_patient=True)
    unplaced = replace(result, origin=replace(origin, geometry=None))
    with pytest.warns(UserWarning, match="placeholder"):
        unplaced.save(tmp_path / "unplaced", format="dicom", keep_patient=True)
    frames = [read(tmp_path / name)[0].FrameOfReferenceUID for name in ("placed", "unplaced")]
    assert frames[0] == "1.2.3" != frames[1]


def check_with_other_tools(scan, folder):
    if not (shutil.which("dciodvfy") and shutil.which("dcm2niix")):
        pytest.skip("dicom3tools and dcm2niix are not installed")
    flags = ["--slices", "0:3"] * (scan.name == "scan.h5")
    assert (
        recon(scan, folder / "out", "--format", "dicom", "--complex", *flags)
        == recon(scan, folder / "ours.nii", *flags)
        == 0
    )
    for path in (folder / "out").iterdir():
        assert "Error" not in subprocess.run(["dciodvfy", path], capture_output=True, text=True).stderr
    subprocess.run(
        ["dcm2niix", "-f", "theirs%s", "-o", folder, folder / "out"], check=True, capture_output=True
    )
    (path,) = folder.glob("theirs1001*.nii")
    ours, theirs = (nibabel.as_closest_canonical(nibabel.load(own)) for own in (folder / "ours.nii", path))
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=0.01)
    factor = float(re.search(r"are (\S+) times", read(folder / "out")[0].ImageComments)[1])
    assert relative_error(theirs.get_fdata(), factor * ours.get_fdata()) < 1e-3


def test_other_tools_put_an_oblique_stack_where_our_nifti_is(scan, tmp_path):
    check_with_other_tools(scan, tmp_path)


def test_other_tools_put_a_real_scan_where_our_nifti_is(real_data, tmp_path):
    check_with_other_tools(real_data / "scanner/converted_r3.h5", tmp_path)
