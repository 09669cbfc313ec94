"""Stand-ins for the files of public data sets, and the axes and flags that they need."""

import re

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.mask_file import mask_for
from tests.io import builders as b
from tests.reference import direct_dft, random_complex, regular_lines

pytestmark = pytest.mark.filterwarnings("error")


def scan_of(slices, frames, coils, rows=41, columns=30):
    """K-space (frame, slice, coil, row, column): slices differ more than frames, and coils most."""
    rng = np.random.default_rng(0)
    y, x = np.ix_(np.linspace(-1, 1, rows), np.linspace(-1, 1, columns))
    texture = gaussian_filter(rng.normal(size=(slices, 1, rows, columns)), (0, 0, 1, 1))
    texture = texture + 0.05 * rng.normal(size=(frames, *texture.shape))
    away = x + 1j * y - 1.3 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    return b.fft((np.hypot(y / 0.8, x / 0.7) < 1) * (1 + texture) / away).astype(np.complex64)


CINE = scan_of(2, 3, 4)


def flat(kspace):
    return kspace.reshape(-1, *kspace.shape[-3:])


def opened(path, **options):
    with open_scan(path, **options) as scan:
        return scan, scan.read()


def test_calgary_has_interleaved_parts_and_the_plain_inverse_fft(tmp_path):
    images = b.ifft(CINE[0])
    kspace = np.moveaxis(np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (2, 3)), 1, -1)
    pairs = np.ascontiguousarray(kspace, np.complex64).view(np.float32)
    scan, found = opened(b.write_h5(tmp_path / "scan.h5", kspace=pairs))
    assert scan.format == "Calgary-Campinas"
    b.assert_close(np.abs(b.ifft(found)), np.abs(images))


@pytest.mark.parametrize("write", [b.write_mat5, b.write_mat73])
@pytest.mark.parametrize(
    ("name", "kspace", "order"),
    [
        ("kspace_full", CINE, (3, 4, 2, 1, 0)),
        ("kus", CINE[:1], (3, 4, 2, 1, 0)),
        ("kspace_single_sub04", CINE[:, :, :1], (3, 4, 2, 1, 0)),
    ],
)
def test_cmrxrecon_keeps_slices_and_frames_apart(tmp_path, write, name, kspace, order):
    scan, found = opened(write(tmp_path / "scan.mat", **{name: kspace.transpose(order).squeeze()}))
    b.assert_close(found, flat(kspace))
    assert scan.format == "CMRxRecon" and scan.names_its_frames == (len(kspace) > 1)
    assert len(kspace) == 1 or scan.positions.tolist() == [0, 1] * 3


def test_a_data_sets_name_alone_does_not_decide(tmp_path):
    for write in (b.write_npz, b.write_mat5):
        b.assert_close(opened(write(tmp_path / "scan", kspace_full=CINE[0, 0]))[1], CINE[0, :1])


def test_a_mask_for_each_frame_serves_every_slice(tmp_path):
    scan, _ = opened(b.write_mat73(tmp_path / "scan.mat", kspace_full=CINE.transpose(3, 4, 2, 1, 0)))
    masks = np.random.default_rng(0).random((3, 41, 30)) < 0.5
    for given in (masks, np.moveaxis(masks, 0, -1)):
        np.testing.assert_array_equal(mask_for(scan, given), masks.repeat(2, 0))


def prostate(path, header, **more):
    measured = CINE[0, ..., 3:28]
    halves = np.stack([measured * (np.arange(25) % 2 == n % 2) for n in range(3)])
    arrays = {"kspace": halves, "calibration_data": CINE[0, ..., 10:20], "ismrmrd_header": header}
    return b.write_h5(path, **arrays, **more)


def test_prostate_averages_fill_each_others_gaps_in_a_square(tmp_path):
    with open_scan(prostate(tmp_path / "scan.h5", b.header_xml((41, 25, 1), (20, 20, 1)))) as scan:
        upside_down = b.fft(b.ifft(CINE[0])[:, :, ::-1])  # as the data set's own images are
        b.assert_close(scan.read(), np.pad(upside_down[..., 3:28], [(0, 0)] * 3 + [(8, 8)]))
        b.assert_close(scan.read_calibration(1), upside_down[1, ..., 10:20])
        assert (scan.format, scan.crop) == ("fastMRI prostate", (20, 20))


@pytest.mark.parametrize(
    ("words", "element"),
    [
        ("EPI", "<trajectory>epi</trajectory>"),
        ("--trajectory", "<trajectory>radial</trajectory>"),
        (
            "multi-slice",
            "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging>",
        ),
    ],
)
def test_a_fastmri_header_can_rule_out_plain_lines(tmp_path, words, element):
    header = b.header_xml((41, 30, 1)).replace(b"<trajectory>cartesian</trajectory>", element.encode())
    path = b.write_h5(tmp_path / "scan.h5", kspace=CINE[0], ismrmrd_header=header)
    with pytest.raises(InputError, match=words):
        open_scan(path)
    b.assert_close(opened(path, domain="kspace")[1], CINE[0])


def test_prostate_diffusion_is_known_without_its_header(tmp_path):
    with pytest.raises(InputError, match="EPI"):
        open_scan(prostate(tmp_path / "scan.h5", b.header_xml((41, 25, 1)), coil_sens_maps=CINE[0]))


def stars(slices=7, side=16):
    """Samples (slice, coil, shot, sample) on golden-angle spokes, and those."""
    angles = np.radians(111.24611797) * np.arange(9)
    points = (np.arange(2 * side) / (2 * side) - 0.5)[:, None] * np.c_[np.cos(angles), np.sin(angles)][
        :, None
    ]
    return direct_dft(b.ifft(scan_of(slices, 1, 3, side, side)[0]), points), points


def test_breast_has_implied_spokes_and_a_forward_fft_of_partial_kz(tmp_path):
    samples, points = stars(8)
    kz = b.ifft(samples, (0,)) * (np.arange(8) >= 2)[:, None, None, None]
    stored = kz[2:].transpose(2, 3, 1, 0)
    arrays = {"kspace": np.stack([stored.real, stored.imag]), "temptv": np.zeros((8, 2, 16, 16))}
    scan, found = opened(b.write_h5(tmp_path / "scan.h5", **arrays))
    b.assert_close(found, b.fft(kz, (0,)))
    b.assert_close(scan.trajectory, points)
    assert (scan.format, scan.matrix) == ("fastMRI breast", (16, 16))


def test_skm_tea_has_echoes_and_masks_without_the_padding(tmp_path):
    kspace = np.pad(CINE[:2], [(0, 0)] * 3 + [(4, 4), (5, 5)])
    arrays = {"kspace": kspace.transpose(1, 3, 4, 0, 2), "maps": np.ones(1), "target": np.ones(1)}
    scan, found = opened(b.write_h5(tmp_path / "scan.h5", **arrays))
    b.assert_close(found, flat(kspace))
    assert (scan.format, scan.positions.tolist()) == ("SKM-TEA", [0, 1, 0, 1])
    mask = np.random.default_rng(0).random((41, 30)) < 0.5
    np.testing.assert_array_equal(mask_for(scan, mask)[0], np.pad(mask, [(4, 4), (5, 5)]))
    with pytest.raises(InputError, match="does not fit"):
        mask_for(scan, mask[2:])


def test_the_reproducibility_challenge_has_barts_order(tmp_path):
    samples, points = stars(1)
    arrays = {
        "rawdata": samples.transpose(0, 3, 2, 1),
        "trajectory": np.pad(16 * points, [(0, 0)] * 2 + [(0, 1)]).T,
    }
    scan, found = opened(b.write_h5(tmp_path / "scan.h5", **arrays))
    b.assert_close(found, samples)
    b.assert_close(scan.trajectory, points)


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4), (1, 2, 0, 3, 4), (3, 4, 2, 1, 0), (3, 2, 4, 0, 1)])
def test_frames_and_averages_may_stand_anywhere(tmp_path, order):
    def read(kspace, first):
        names = ",".join([first, "slice", "coil", "row", "column"][axis] for axis in order)
        return opened(b.write_npy(tmp_path / "scan", kspace.transpose(order).copy()), axes=names)

    scan, found = read(CINE, "frame")
    b.assert_close(found, flat(CINE))
    assert scan.names_its_frames and scan.positions.tolist() == [0, 1] * 3
    b.assert_close(read(CINE, "average")[1], CINE.mean(0))
    with pytest.warns(UserWarning, match="repeated lines disagree"):
        read(CINE * np.exp(0.5j * np.arange(3)).reshape(-1, 1, 1, 1, 1), "average")


def test_averages_of_noise_do_not_disagree(tmp_path):
    noise = np.random.default_rng(0).normal(size=(2, 1, 41, 30, 2)) @ [1, 1j]
    found = opened(b.write_npy(tmp_path / "scan", noise), axes="average,coil,row,column", domain="kspace")[1]
    b.assert_close(found, noise.mean(0)[None])


def test_partitions_become_slices_on_the_grid_and_off_it(tmp_path):
    samples, points = stars()
    path = b.write_npz(tmp_path / "stars", kspace=b.fft(samples, (0,)).swapaxes(0, 1), traj=points, n=16)
    b.assert_close(opened(path, axes="coil,partition,shot,sample")[1], samples)
    with pytest.warns(UserWarning, match="partitions"):
        opened(path, axes="coil,slice,shot,sample")
    stack = scan_of(5, 1, 3)[0]
    path = b.write_npy(tmp_path / "volume", b.fft(stack, (0,)))
    b.assert_close(opened(path, axes="partition,coil,row,column")[1], stack)


@pytest.mark.parametrize(("word", "axes"), [("rows", -2), ("columns", -1), ("both", (-2, -1))])
def test_shift_moves_the_scan_and_its_reference_back(tmp_path, word, axes):
    truth = scan_of(1, 1, 3, 41, 31)[0]
    moved = b.fft(np.fft.fftshift(b.ifft(truth), axes))
    path = b.write_npz(
        tmp_path / "scan", kspace=moved * regular_lines(31, 2), calibration=moved[..., 12:28, 9:21]
    )
    with open_scan(path, shift=word) as scan:
        b.assert_close(scan.read(), truth * regular_lines(31, 2))
        b.assert_close(scan.read_calibration(0), truth[0, :, 12:28, 9:21])


VOLUME = scan_of(12, 1, 4)[0]
UNCLEAR = {
    "mapVBVD": (b.write_npy, VOLUME.transpose(2, 1, 3, 0), VOLUME),
    "five axes": (b.write_npy, CINE.transpose(2, 0, 3, 4, 1), flat(CINE)),
    "parts first": (b.write_npy, np.stack([VOLUME.real, VOLUME.imag]), VOLUME),
    "3D": (b.write_npy, b.fft(VOLUME, (0,)).swapaxes(0, 1), VOLUME),
    "many slices": (b.write_npy, *[scan_of(130, 1, 1, 200, 198)[0]] * 2),
    "three slices on kz": (b.write_cfl, VOLUME[:3].transpose(2, 3, 0, 1), VOLUME[:3]),
    "slices on kz": (b.write_cfl, VOLUME.transpose(2, 3, 0, 1), VOLUME),
}


@pytest.mark.parametrize("name", UNCLEAR)
def test_the_suggested_axes_work_when_pasted(tmp_path, name):
    write, array, expected = UNCLEAR[name]
    path = write(tmp_path / "scan", array)
    with pytest.raises(InputError) as refusal:
        open_scan(path)
    b.assert_close(opened(path, axes=re.search(r"--axes (\S+)$", str(refusal.value))[1])[1], expected)


def test_guessed_axes_are_called_so_and_frames_do_not_pass_for_coils(tmp_path):
    assert "guessed" in opened(b.write_npy(tmp_path / "scan", CINE[0, 0]))[0].notes[0]
    with pytest.warns(UserWarning, match="nearly the same image"):
        opened(b.write_npy(tmp_path / "scan", CINE[:, 0, 0]))


def test_slices_of_one_coil_do_not_pass_for_coils_without_a_word(tmp_path):
    opened(b.write_npy(tmp_path / "coils", CINE[0, 0][:, None]))
    with pytest.warns(UserWarning, match="unrelated images.*--axes slice,row,column"):
        opened(b.write_npy(tmp_path / "slices", b.fft(random_complex((4, 1, 41, 30)) + 1)))


@pytest.mark.parametrize("coils", [10, 9])
def test_cmrxrecon_2025_is_known_by_its_ten_coils(tmp_path, coils):
    kspace = b.make_kspace(6, coils, 32, 24)
    path = b.write_mat73(
        tmp_path / "a.mat", kspace=kspace.reshape(3, 2, coils, 32, 24).transpose(3, 4, 2, 1, 0)
    )
    if coils == 10:
        b.assert_close(opened(path)[1], kspace)
    else:
        with pytest.raises(InputError, match="--axes"):
            open_scan(path)
