"""The same scan in every container and layout reads as the same k-space."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from jointdiff_jax.sampling.patterns import make_mask
from tests.io import builders as b
from tests.reference import small_scan

KSPACE = b.make_kspace()[0]  # (coil, row, column)
STACK = b.make_kspace(slices=3, rows=64, columns=48)


def last(kspace):
    return np.moveaxis(kspace, 0, -1)


def twix(path, kspace):
    blocks = [b.twix_block(kspace[:, line], line, centre_line=16) for line in range(32)]
    return b.write_twix(path, blocks, base=12, lines=32)


WRITERS = {
    "coils first": b.write_npy,
    "coils last": lambda path, k: b.write_npy(path, last(k)),
    "singleton axes": lambda path, k: b.write_npy(path, last(k)[None, :, :, None]),
    "complex128": lambda path, k: b.write_npy(path, k.astype(complex)),
    "big-endian": lambda path, k: b.write_npy(path, k.astype(">c8")),
    "Fortran order": lambda path, k: b.write_npy(path, np.asfortranarray(k)),
    "real and imaginary": lambda path, k: b.write_npy(path, np.stack([k.real, k.imag], -1)),
    "npz, any name": lambda path, k: b.write_npz(path, raw=k, te=np.array(3.0), image=abs(k[0])),
    "fastMRI": lambda path, k: b.write_h5(path, kspace=k[None]),
    "HDF5, coils last": lambda path, k: b.write_h5(path, kspace=last(k)),
    "HDF5, in a group": lambda path, k: b.write_h5(path, **{"scan/raw": k}),
    "BART 0 1": lambda path, k: b.write_cfl(path, last(k)[:, :, None]),
    "BART 0 2": lambda path, k: b.write_cfl(path, last(k)[:, None]),
    "BART 1 2": lambda path, k: b.write_cfl(path, last(k)[None]),
    "MATLAB v5": lambda path, k: b.write_mat5(path, DATA=last(k), note="text", n=3.5),
    "MATLAB struct": lambda path, k: b.write_mat5(path, scan={"raw": last(k), "te": 3.0}),
    "MATLAB v7.3": lambda path, k: b.write_mat73(path, raw=last(k)[:, :, None]),
    "ISMRMRD": lambda path, k: b.write_ismrmrd(path, b.header_xml((24, 32, 1)), b.acquisitions(k)),
    "Siemens": twix,
}


def read(path, **options):
    with open_scan(path, **options) as scan:
        return scan.read()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
@pytest.mark.parametrize("layout", WRITERS)
def test_the_content_decides_and_not_the_suffix(tmp_path, layout, scale):
    kspace = read(WRITERS[layout](tmp_path / "scan.bin", KSPACE * scale))
    assert kspace.dtype == np.complex64
    b.assert_close(kspace, KSPACE[None] * scale)


@pytest.mark.parametrize("name", ["scan.v2.cfl", "scan.v2.hdr", "scan.v2"])
@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_bart_by_either_name_with_a_windows_header(tmp_path, name, encoding):
    b.write_cfl(tmp_path / "scan.v2.cfl", last(KSPACE)[None])
    (tmp_path / "scan.v2.hdr").write_bytes("# Dimensions\r\n1 32 24 4\r\n".encode(encoding))
    b.assert_close(read(tmp_path / name), KSPACE[None])


def test_bart_header_may_name_its_data_file(tmp_path):
    b.write_cfl(tmp_path / "other", last(KSPACE)[None])
    (tmp_path / "scan.hdr").write_text("# Dimensions\n1 32 24 4\n# Data\nother.cfl\n")
    b.assert_close(read(tmp_path / "scan.hdr"), KSPACE[None])


def test_bart_slices_are_on_axis_13(tmp_path):
    array = STACK.transpose(2, 3, 1, 0).reshape(64, 48, 1, 4, *[1] * 9, 3)
    b.assert_close(read(b.write_cfl(tmp_path / "scan", array)), STACK)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 3, 1), (2, 3, 0, 1), (2, 3, 1, 0)])
def test_slices_and_coils_are_told_apart(tmp_path, order):
    detail = np.hypot(*np.ogrid[-32:32, -24:24]) > 4  # which real slices do not share
    stack = STACK * np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(3, 1, 64, 48)) * detail)
    b.assert_close(read(b.write_npy(tmp_path / "scan", stack.transpose(order))), stack)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.permutations(range(5)), st.booleans())
def test_any_order_of_named_axes(tmp_path_factory, order, fortran):
    stack = b.make_kspace(slices=3, coils=2, rows=16, columns=16)
    array = np.stack([stack.real, stack.imag], -1).transpose(order)
    path = b.write_npy(tmp_path_factory.mktemp("axes") / "scan", array.copy("F" if fortran else "C"))
    axes = ",".join(["slice", "coil", "row", "column", "complex"][axis] for axis in order)
    b.assert_close(read(path, axes=axes), stack)


def test_several_slice_axes_are_joined(tmp_path):
    stack = b.make_kspace(slices=6)
    path = b.write_npy(tmp_path / "scan", stack.reshape(2, 3, 4, 32, 24))
    b.assert_close(read(path, axes="slice,slice,coil,row,col"), stack)


@pytest.mark.parametrize(
    "array",
    [
        b.make_kspace(coils=16, rows=16, columns=16)[0],
        np.stack([last(KSPACE)] * 3, -1),
        b.make_volume(depth=12, rows=32, columns=32)[0],
    ],
    ids=["a cube", "two axes after the plane", "3D"],
)
def test_doubt_names_the_flag(tmp_path, array):
    with pytest.raises(InputError, match="--axes"):
        read(b.write_npy(tmp_path / "scan", array))


@pytest.mark.parametrize(
    "axes",
    ["coil,row", "coil,row,row", "coil,row,depth", "coil,shot,sample", "complex,row,column", "a,b,c,d"],
)
def test_wrong_axes_are_refused(tmp_path, axes):
    with pytest.raises(InputError, match="--axes"):
        read(b.write_npy(tmp_path / "scan", KSPACE), axes=axes)


def test_key_chooses_among_several_arrays(tmp_path):
    path = b.write_npz(tmp_path / "scan", first=KSPACE, second=2 * KSPACE)
    for key in (None, "third"):
        with pytest.raises(InputError, match=r"'first'.*'second'.*--key"):
            read(path, key=key)
    b.assert_close(read(path, key="second"), 2 * KSPACE[None])


def test_3d_becomes_slices_along_the_readout(tmp_path):
    volume, slices = b.make_volume()
    mask = make_mask("gaussian2", (20, 12))
    b.assert_close(read(b.write_cfl(tmp_path / "a", last(volume * mask))), slices * mask)
    b.assert_close(read(b.write_npy(tmp_path / "b", volume), axes="coil,readout,row,column"), slices)


def test_3d_needs_a_full_readout(tmp_path):
    volume, _ = b.make_volume()
    volume[:, 1::2] = 0
    with pytest.raises(InputError, match="'readout' has gaps"):
        read(b.write_cfl(tmp_path / "scan", last(volume)))


@pytest.mark.parametrize("order", [(0, 2, 3, 1), (2, 3, 0, 1)])
def test_a_stack_on_a_spatial_axis_of_bart_is_not_taken_for_3d(tmp_path, order):
    with pytest.raises(InputError, match="--axes"):
        read(b.write_cfl(tmp_path / "scan", b.make_kspace(slices=12).transpose(order)))


@pytest.mark.parametrize("shape", [(48, 40), (47, 39)])
@pytest.mark.parametrize(
    ("convert", "warning"),
    [
        (b.ifft, "coil images"),
        (lambda k: np.fft.ifftshift(k, b.PLANE), "not centred"),
        (lambda k: np.fft.ifftshift(k, -1), "not centred"),
        (lambda k: np.fft.fft2(b.ifft(k), norm="ortho"), "not centred"),
    ],
    ids=["images", "shifted", "shifted along one axis", "plain fft2"],
)
def test_images_and_uncentred_kspace_are_converted(tmp_path, convert, warning, shape):
    kspace = b.make_kspace(1, 4, *shape) * make_mask("cartesian4_acl10", shape)
    with pytest.warns(UserWarning, match=warning):
        found = read(b.write_npy(tmp_path / "scan", convert(kspace)))
    b.assert_close(found, kspace)
    assert (found.any(1) == kspace.any(1)).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("domain", "data"), [("images", b.ifft(KSPACE)), ("uncentred", np.fft.ifftshift(KSPACE, b.PLANE))]
)
def test_a_named_domain_needs_no_warning(tmp_path, domain, data):
    b.assert_close(read(b.write_npy(tmp_path / "scan", data), domain=domain)[0], KSPACE)


def test_images_of_a_thin_rim_are_recognised(tmp_path):
    radius = np.hypot(*np.ogrid[-1.1:1.1:64j, -1.4:1.4:64j])
    images = ((radius < 1) - 0.85 * (radius < 0.93)) * np.exp([[[1j]], [[2j]]])
    with pytest.warns(UserWarning, match="coil images"):
        b.assert_close(read(b.write_npy(tmp_path / "scan", images))[0], b.fft(images), 1e-4)


def test_hybrid_space_is_refused_unless_overruled(tmp_path):
    path = b.write_npy(tmp_path / "scan", b.ifft(KSPACE, (1,)))
    with pytest.raises(InputError, match="--domain kspace"):
        read(path)
    b.assert_close(read(path, domain="kspace")[0], np.load(path))


def test_a_peak_far_off_the_centre_is_named_and_left_alone(tmp_path):
    kspace = np.roll(KSPACE, 8, 1)
    with pytest.warns(UserWarning, match="peaks at row 24"):
        b.assert_close(read(b.write_npy(tmp_path / "scan", kspace))[0], kspace)


@pytest.mark.parametrize("transposed", [False, True])
def test_lines_that_run_both_ways_are_refused_as_epi(tmp_path, transposed):
    kspace = small_scan()
    kspace[:, 1::2] = kspace[:, 1::2, ::-1]
    path = b.write_npy(tmp_path / "scan", kspace.mT if transposed else kspace)
    with pytest.raises(InputError, match="EPI"):
        read(path)
    b.assert_close(read(path, domain="kspace")[0], np.load(path))


def test_a_spike_at_the_edge_does_not_move_the_centre(tmp_path):
    kspace = KSPACE.copy()
    kspace[:, 0, 0] = 2 * abs(kspace).max()
    with pytest.warns(UserWarning, match="peaks at"):
        b.assert_close(read(b.write_npy(tmp_path / "scan", kspace))[0], kspace)
