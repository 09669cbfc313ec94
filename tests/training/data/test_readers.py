import h5py
import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image

from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.readers import read_images
from tests.training.builders import blob

DATA = default_config().data


def assert_reads_as(path, expected, data=DATA):
    images, _ = read_images(path, data)
    np.testing.assert_allclose(np.array(images, float), expected, atol=3e-3)


def write_dicom(path, pixels, *, colours="MONOCHROME2", preamble=True, **tags):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.MRImageStorage
    dataset.set_pixel_data(np.asarray(pixels).round().astype(np.uint16), colours, 16)
    dataset.update(tags)
    if preamble:
        dataset.save_as(path, enforce_file_format=True)
    else:
        del dataset.file_meta
        dataset.save_as(path, implicit_vr=True, little_endian=True)
    return path


def write_nifti(path, volume, spacing):
    nibabel.save(nibabel.Nifti1Image(volume, np.diag([*spacing, 1])), path)
    return path


@pytest.mark.parametrize(
    ("count", "asked", "kept"), [(16, 10, range(3, 13)), (4, 10, range(4)), (12, 0, range(12))]
)
def test_fastmri_gives_its_central_slices_and_its_patient(tmp_path, count, asked, kept):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["reconstruction_rss"] = [blob(n) * 1e-5 * (n + 1) for n in range(count)]
        file.attrs["patient_id"] = "abc"
    data = default_config().data
    data.central_slices = asked
    assert_reads_as(tmp_path / "a.h5", [blob(n) for n in kept], data)
    assert read_images(tmp_path / "a.h5", data)[1] == "abc"


@pytest.mark.parametrize("preamble", [True, False])
def test_dicom_needs_no_suffix(tmp_path, preamble):
    path = write_dicom(tmp_path / "IM0001", blob() * 4000, preamble=preamble, PatientID="p7")
    assert_reads_as(path, [blob()])
    assert read_images(path, DATA)[1] == "p7"


@pytest.mark.parametrize("others", [{}, {"mask": np.ones((24, 20))}])
def test_an_npz_gives_its_images_or_its_only_array(tmp_path, others):
    stack = np.uint16([blob(0) * 900, blob(1) * 60_000])
    np.savez_compressed(tmp_path / "a.npz", **others, **{"images" if others else "arr_0": stack})
    assert_reads_as(tmp_path / "a.npz", [blob(0), blob(1)])


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"kspace": blob() + 0j}, "holds kspace"),
        ({"t1": blob(), "t2": blob()}, "holds t1, t2"),
        ({"images": np.array([{}])}, "pickle"),
    ],
)
def test_an_npz_without_clear_images_is_refused(tmp_path, arrays, cause):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(ValueError, match=cause):
        read_images(tmp_path / "a.npz", DATA)


def test_dicom_frames_are_separate_images(tmp_path):
    assert_reads_as(write_dicom(tmp_path / "a.dcm", [blob(0) * 900, blob(1) * 4000]), [blob(0), blob(1)])


def test_monochrome1_is_inverted(tmp_path):
    image = blob()
    image[0, 0] = 0
    assert_reads_as(write_dicom(tmp_path / "a.dcm", 4000 * (1 - image), colours="MONOCHROME1"), [image])


def test_dicom_rescaling_is_applied(tmp_path):
    path = write_dicom(tmp_path / "a.dcm", blob() * 2000 + 500, RescaleSlope=2, RescaleIntercept=-1000)
    assert_reads_as(path, [blob()])


def test_dicom_phase_images_are_refused(tmp_path):
    path = write_dicom(tmp_path / "a.dcm", blob() * 4000, ImageType=["ORIGINAL", "PRIMARY", "P", "ND"])
    with pytest.raises(ValueError, match="phase"):
        read_images(path, DATA)


@pytest.mark.parametrize(("top", "kind", "mode"), [(255, "u1", "L"), (255, "u1", "RGB"), (60000, "u2", None)])
def test_png(tmp_path, top, kind, mode):
    picture = Image.fromarray((blob() * top).round().astype(kind))
    (picture.convert(mode) if mode else picture).save(tmp_path / "a.PNG")
    assert_reads_as(tmp_path / "a.PNG", [blob()])


def test_npy_stack_of_complex_images_without_its_blank_one(tmp_path):
    np.save(tmp_path / "a.npy", np.array([blob(0) * 3j, blob(1) * 0, blob(2) * (1 + 1j)])[..., None])
    assert_reads_as(tmp_path / "a.npy", [blob(0), blob(2)])


def test_standardised_and_masked_images_reach_the_unit_range(tmp_path):
    image = (blob() - 0.5) * 7
    image[3, 3] = np.nan
    np.save(tmp_path / "a.npy", image)
    (read,), _ = read_images(tmp_path / "a.npy", DATA)
    assert (read.min(), read.max()) == (0, 1)
    assert np.corrcoef(read.ravel(), blob().ravel())[0, 1] > 0.99


def test_pickles_are_not_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.save(tmp_path / "a.npy", np.array([Trap()]), allow_pickle=True)
    with pytest.raises(ValueError, match="objects"):
        read_images(tmp_path / "a.npy", DATA)
    assert not (tmp_path / "sprung").exists()


def test_thick_slices_are_taken_as_measured_and_noise_is_dropped(tmp_path):
    noise = np.random.default_rng(0).uniform(0, 0.03, (24, 20)).astype(np.float32)
    volume = np.stack([blob(0), noise, blob(1)], axis=1) * 700
    assert_reads_as(write_nifti(tmp_path / "a.nii.gz", volume, (1, 5, 1)), [blob(0), blob(1)])


def test_an_isotropic_volume_is_cut_along_every_axis(tmp_path):
    volume = np.random.default_rng(0).integers(100, 200, (96, 98, 100), np.int16)
    data = default_config().data
    data.slices_per_axis = 2
    images, _ = read_images(write_nifti(tmp_path / "a.nii", volume, (1, 1, 1.1)), data)
    assert [image.shape for image in images] == [(98, 100)] * 2 + [(96, 100)] * 2 + [(96, 98)] * 2


def test_a_time_series_gives_each_of_its_few_volumes(tmp_path):
    series = np.stack([blob(0), blob(1)], axis=-1)[:, :, None]
    assert_reads_as(write_nifti(tmp_path / "a.nii", series, (2, 2, 1)), [blob(0), blob(1)])


def test_real_files(real_data):
    images, _ = read_images(real_data / "magnitude/volumes/sct_t2_lumbar.nii.gz", DATA)
    assert {image.shape for image in images} == {(257, 201)}
    (heart,), _ = read_images(min((real_data / "magnitude/cardiac").iterdir()), DATA)
    assert (heart.shape, heart.min(), heart.max()) == ((256, 256), 0, 1)


def frames_of(*components):
    groups = [pydicom.Dataset() for _ in components]
    for group, component in zip(groups, components, strict=True):
        group.MRImageFrameTypeSequence = [pydicom.Dataset()]
        group.MRImageFrameTypeSequence[0].ComplexImageComponent = component
    return groups


def test_enhanced_dicom_gives_its_magnitude_frames_only(tmp_path):
    pixels, path = [1000 * blob(n) for n in range(3)], tmp_path / "a.dcm"
    each = frames_of("MAGNITUDE", "PHASE", "MAGNITUDE")
    write_dicom(path, pixels, ComplexImageComponent="MIXED", PerFrameFunctionalGroupsSequence=each)
    assert_reads_as(path, [blob(0), blob(2)])
    for tags in ({"ComplexImageComponent": "PHASE"}, {"SharedFunctionalGroupsSequence": frames_of("REAL")}):
        with pytest.raises(ValueError, match="a phase image"):
            read_images(write_dicom(path, pixels, **tags), DATA)


def test_a_mosaic_gives_its_slices(tmp_path):
    pixels = 1000 * np.block([[blob(0), blob(1)], [blob(2), 0 * blob()]])
    kind = {"ImageType": ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]}
    for count in (
        {0x0019100A: pydicom.DataElement(0x0019100A, "US", 3)},
        {"AcquisitionMatrix": [24, 0, 0, 20]},
    ):
        dataset = pydicom.dcmread(write_dicom(tmp_path / "a.dcm", pixels, **kind))
        dataset.update(count)
        dataset.save_as(tmp_path / "a.dcm")
        assert_reads_as(tmp_path / "a.dcm", [blob(n) for n in range(3)])
    with pytest.raises(ValueError, match="how many slices"):
        read_images(write_dicom(tmp_path / "a.dcm", pixels, **kind), DATA)
