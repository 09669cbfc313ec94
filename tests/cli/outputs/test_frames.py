"""What DICOM, NIfTI and the stream say of each frame: its sequence, its time and its verdict."""

import shutil
import struct
import subprocess
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image

from jointdiff_jax import reconstruct_file
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.raw.ismrmrd_stream import stream_scans
from jointdiff_jax.io.scan import ReadOptions
from tests.cli.outputs.scans import CLOSE, header_message, messages, sent
from tests.io import builders as b
from tests.reference import random_complex, relative_error

pytestmark = pytest.mark.filterwarnings("ignore:the scan does not say")
KSPACE = b.make_kspace(coils=2)[0]
LAST_TICK = 24 * 3600 * 400


def header(sequence="", depth=1):
    text = b.header_xml((24, 32, depth), vendor="SIEMENS").decode()
    return text.replace(
        "</encoding>", f"</encoding><sequenceParameters>{sequence}</sequenceParameters>"
    ).encode()


def frames(counter, count=3):
    """They start just before midnight, 2 s apart, and 50 ms apart after the trigger."""
    return [
        record
        for n in range(count)
        for record in b.acquisitions(
            KSPACE,
            counters={counter: n},
            acquisition_time_stamp=(800 * n - 900) % LAST_TICK,
            physiology_time_stamp=(20 * n, 0, 0),
            **dict(zip(("read_dir", "phase_dir", "slice_dir"), map(tuple, np.eye(3)), strict=True)),
        )
    ]


def result_of(folder, xml, records):
    return reconstruct_file(b.write_ismrmrd(folder / "scan.h5", xml, records), method="zero-filled")


def as_dicom(folder, result, **options):
    result.save(folder / "out", format="dicom", overwrite=True, **options)
    return [pydicom.dcmread(path) for path in sorted((folder / "out").iterdir())]


def test_each_set_has_its_inversion_time_and_flip_angle(tmp_path, monkeypatch):
    xml = header(
        "<TI>100</TI><TI>300</TI><TI>900</TI>"
        + "".join(f"<flipAngle_deg>{n}</flipAngle_deg>" for n in (4, 5, 5))
    )
    expected = [(100, 4), (300, 5), (900, 5)]
    images = as_dicom(tmp_path, result_of(tmp_path, xml, frames("set")))
    assert [(image.InversionTime, image.FlipAngle) for image in images] == expected
    records = frames("set")
    for record in records[31::32]:
        record.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
    _, images = sent(monkeypatch, header_message(xml) + messages(records) + CLOSE, "--no-shared-coils")
    assert [
        (float(image.meta["InversionTime"]), float(image.meta["FlipAngle"])) for image in images
    ] == expected


def test_a_siemens_file_has_them_too(tmp_path):
    extra = "sPrepPulses.ucInversion = 2\nalTI[0] = 700000\nalTI[1] = 2500000\n"
    extra += "adFlipAngleDegree[0] = 4\nadFlipAngleDegree[1] = 5"
    blocks = [
        b.twix_block(KSPACE[:, n], n, centre_line=16, Set=at, ticks=(9 + 400 * at, 4 * at))
        for at, n in np.ndindex(2, 32)
    ]
    path = b.write_twix(tmp_path / "scan.dat", blocks, base=12, lines=32, extra=extra)
    images = as_dicom(tmp_path, result := reconstruct_file(path, method="zero-filled"))
    np.testing.assert_equal(result.origin.times_ms(), {"acquisition": [0, 1000], "trigger": [0, 10]})
    assert [(image.InversionTime, image.FlipAngle) for image in images] == [(700, 4), (2500, 5)]


@pytest.mark.parametrize(("written", "found"), [(300, None), (900, 900)])
def test_the_converters_placeholder_is_no_inversion(tmp_path, written, found):
    (image,) = as_dicom(tmp_path, result_of(tmp_path, header(f"<TI>{written}</TI>"), frames("set", 1)))
    assert (image.get("InversionTime"), "IR" in image.ScanningSequence) == (found, bool(found))


def test_repetitions_have_their_times_across_midnight(tmp_path):
    result = result_of(tmp_path, header(), frames("repetition"))
    assert [float(image.AcquisitionTime) for image in as_dicom(tmp_path, result)] == [0, 2, 4]
    result.save(tmp_path / "out.nii")
    assert nibabel.load(tmp_path / "out.nii").header.get_zooms()[3] == 2


def test_cardiac_phases_have_their_trigger_times(tmp_path, monkeypatch):
    images = as_dicom(tmp_path, result_of(tmp_path, header(), frames("phase")))
    assert [image.TriggerTime for image in images] == [0, 50, 100]
    _, images = sent(monkeypatch, header_message(header()) + messages(frames("phase")) + CLOSE)
    stamps = [(image.acquisition_time_stamp, image.physiology_time_stamp[0]) for image in images]
    assert stamps == [(LAST_TICK - 900, 0), (LAST_TICK - 100, 20), (700, 40)]


@pytest.mark.parametrize("scale", [1e-9, 1, 1e14])
def test_a_viewer_that_rounds_sees_many_greys_and_the_units_can_be_had(tmp_path, scale):
    result = result_of(tmp_path, header(), b.acquisitions(scale * KSPACE))
    for image, values in zip(
        as_dicom(tmp_path, result, complex=True), (result.image, result.phase), strict=True
    ):
        shown = pydicom.pixels.apply_modality_lut(image.pixel_array, image)
        assert len(np.unique(shown.round())) > 100 and shown.max() < 2**31 and image.WindowWidth > 999
        (mapping,) = image.RealWorldValueMappingSequence
        found = mapping.RealWorldValueIntercept + mapping.RealWorldValueSlope * image.pixel_array
        assert relative_error(found, values[0]) < 2e-3
        if shutil.which("dcm2pnm"):
            subprocess.run(["dcm2pnm", "+Wm", "+op", image.filename, tmp_path / "shown.pgm"], check=True)
            assert len(np.unique(Image.open(tmp_path / "shown.pgm"))) > 50


def test_only_a_poor_slice_says_do_not_trust_and_it_spoils_no_other(tmp_path):
    result = result_of(tmp_path, header(), frames("repetition", 2))
    image = result.image * np.array([1, np.nan], np.float32)[:, None, None]
    sound, poor = as_dicom(tmp_path, replace(result, image=image, poor_fit_cause=np.array(["", "diverged"])))
    assert "DO NOT TRUST (diverged)" in poor.ImageComments and "TRUST" not in sound.ImageComments
    assert sound.pixel_array.max() == 2**15 - 1


def test_a_stream_warns_where_scanners_look_and_survives_a_dirty_config_name(monkeypatch):
    shifted = b.acquisitions(KSPACE * (-1) ** np.add.outer(range(32), range(24)))
    opening = struct.pack("<H", 1) + b"default.xml\0".ljust(1024, b"\xff")
    status, (image,) = sent(monkeypatch, opening + header_message(header()) + messages(shifted) + CLOSE)
    assert status == 0 and "DO NOT TRUST (shift)" in image.meta["ImageComments"]


def test_the_slices_of_slabs_are_numbered_apart_in_a_stream(monkeypatch):
    volume = b.make_volume(2, 24, 32, 4)[0].transpose(3, 0, 2, 1)
    records = [
        record
        for slab, n in np.ndindex(2, 4)
        for record in b.acquisitions(volume[n], counters={"slice": slab, "kspace_encode_step_2": n})
    ]
    _, images = sent(monkeypatch, header_message(header(depth=4)) + messages(records) + CLOSE)
    assert [image.slice for image in images] == list(range(8))


def test_a_streams_noise_scan_reaches_every_slice(tmp_path):
    noise = b.acquisition(random_complex((2, 40)), flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT])
    records = [noise, *frames("slice", 2)]
    (tmp_path / "stream").write_bytes(header_message(header()) + messages(records) + CLOSE)
    with (
        open_scan(b.write_ismrmrd(tmp_path / "scan.h5", header(), records)) as whole,
        (tmp_path / "stream").open("rb") as file,
    ):
        found = [scan.noise for scan, _ in stream_scans(file, ReadOptions(), whole_positions=True)]
        np.testing.assert_array_equal(found, [whole.noise] * 2)
        assert whole.noise.shape == (2, 40)
