"""What is no anatomy is named and left out, and no subject is on both sides under another name."""

import numpy as np
import pytest

from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.catalogue import decode, find_files
from jointdiff_jax.training.data.readers import read_images
from jointdiff_jax.training.data.split import split_by_subject
from jointdiff_jax.training.scans.files import find_slices
from tests.io import builders as b
from tests.reference import random_complex, small_head
from tests.training.builders import blob, write_images
from tests.training.data.test_readers import write_dicom

DATA = default_config().data
HEAD = small_head() * (small_head() > 0.1)
SIGNAL = HEAD * np.exp(12j * np.linspace(0, 1, HEAD.shape[1])) + 0.01 * random_complex(HEAD.shape)
OTHERS = {
    "k-space": [b.fft(SIGNAL), np.fft.fft2(SIGNAL), b.fft(SIGNAL) * (np.arange(HEAD.shape[1]) % 2)],
    "segmentation": [
        HEAD > 0.5,
        np.digitize(HEAD, [0.2, 0.5]),
        np.arange(48.0).reshape(8, 6).repeat(8, 0).repeat(8, 1),
    ],
    "phase": [
        np.angle(SIGNAL),
        (np.angle(SIGNAL) + np.pi) * 650 // 1,
        np.angle(SIGNAL) * (HEAD > 0),
        SIGNAL.real,
    ],
}


@pytest.mark.parametrize(("kind", "image"), [(kind, image) for kind in OTHERS for image in OTHERS[kind]])
def test_what_is_no_anatomy_is_named(tmp_path, kind, image):
    with pytest.raises(ValueError, match=kind):
        read_images(b.write_npy(tmp_path / "a.npy", image), DATA)
    data = default_config().data
    data.screening = False
    assert len(read_images(tmp_path / "a.npy", data)[0]) == 1


@pytest.mark.parametrize(
    "image", [SIGNAL, HEAD * 255 // 1, 2 * HEAD - 1, HEAD - HEAD.mean(), np.abs(random_complex((40, 40)))]
)
def test_anatomy_in_any_form_and_noise_are_taken(tmp_path, image):
    assert len(read_images(b.write_npy(tmp_path / "a.npy", image), DATA)[0]) == 1


def test_a_saved_screen_is_named(tmp_path):
    path = write_dicom(tmp_path / "a.dcm", blob() * 4000, ImageType=["DERIVED", "SECONDARY", "SCREEN SAVE"])
    with pytest.raises(ValueError, match="screen"):
        read_images(path, DATA)


def split_of(folder):
    catalogue = decode(find_files(folder), DATA, write=len, quiet=True)
    return split_by_subject(catalogue.subjects, catalogue.likenesses, DATA)


def test_a_turned_and_rescaled_copy_stays_with_its_original(tmp_path):
    (held_out,) = split_of(write_images(tmp_path)).validation_subjects
    np.save(tmp_path / "z.npy", np.rot90(np.load(tmp_path / held_out)[0]) * 300)
    split = split_of(tmp_path)
    assert (held_out in split.validation_subjects) == ("z.npy" in split.validation_subjects)
    assert split.notes == [f"{held_out} and z.npy share images, so they count as one subject."]


@pytest.mark.parametrize("prefix", ["case", "p", "x"])
def test_the_split_does_not_follow_names(tmp_path, prefix):
    (held_out,) = split_of(write_images(tmp_path, 7)).validation_subjects
    content = (tmp_path / held_out).read_bytes()
    for number, path in enumerate(sorted(tmp_path.iterdir())):
        path.rename(tmp_path / f"{prefix}{9 - number}.npy")
    assert (tmp_path / split_of(tmp_path).validation_subjects[0]).read_bytes() == content


def test_a_patient_is_known_by_a_header_or_a_label(tmp_path):
    header = b.header_xml((24, 32, 1), (24, 32, 1)).replace(
        b"<patientName>", b"<patientID>7</patientID><patientName>"
    )
    for seed in range(2):
        b.write_ismrmrd(tmp_path / f"{seed}.h5", header, b.acquisitions(b.make_kspace(seed=seed)[0]))
        np.save(tmp_path / f"sub-01_run-{seed}.npy", blob(seed))
    assert [at.subject for at in find_slices(find_files(tmp_path), DATA, must_be_full=True)[0]] == ["7", "7"]
    assert split_of(tmp_path).training_subjects == ["sub-01"]


def test_no_real_image_is_doubted(real_data):
    catalogue = decode(find_files(real_data / "magnitude/more"), DATA, write=len, quiet=True)
    assert (
        not catalogue.skipped and not split_by_subject(catalogue.subjects, catalogue.likenesses, DATA).notes
    )
