"""K-space of unusual objects stays k-space, and maps and frames keep their places."""

import numpy as np
import pytest

from jointdiff_jax import InputError, load_result, open_scan
from jointdiff_jax.io.arrays.maps import maps_reader
from tests.cli.running import recon
from tests.io import builders as b
from tests.reference import random_complex, regular_lines, small_head

Y, X = np.mgrid[:97, :96] - 48
COILS = np.exp(np.array([1 + 1j, -1 + 0.5j, 0.5j, -0.4])[:, None, None] * (X + Y / 2) / 60)
HEAD = np.pad(small_head(), ((17, 17), (18, 18)))
OBJECTS = {
    "small": np.hypot(Y - 20, X + 14) < 3,
    "small and central": np.hypot(Y, X) < 7,
    "with a marker": HEAD + 30 * (np.hypot(Y + 10, X - 38) < 2),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("step", [1, 3])
@pytest.mark.parametrize("name", OBJECTS)
def test_the_kspace_of_something_small_is_no_image(tmp_path, name, step):
    kspace = (b.fft(COILS * OBJECTS[name]) + 1e-3 * random_complex(COILS.shape)) * regular_lines(96, step, 16)
    with open_scan(b.write_npy(tmp_path / "scan.npy", kspace), axes="coil,row,column") as scan:
        b.assert_close(scan.read()[0], kspace)


def test_masked_coil_images_stay_images(tmp_path):
    images = COILS * HEAD * (HEAD > 0.3)
    with pytest.warns(match="coil images"), open_scan(b.write_npy(tmp_path / "scan.npy", images)) as scan:
        b.assert_close(scan.read()[0], b.fft(images), 1e-3)


@pytest.mark.parametrize(("axis", "positions"), [(5, [0, 0]), (10, [0, 0]), (13, [0, 1])])
def test_barts_echoes_and_times_are_frames(tmp_path, axis, positions):
    array = b.make_kspace(2).transpose(2, 3, 1, 0).reshape(32, 24, 1, 4, *[1] * (axis - 4), 2)
    with open_scan(b.write_cfl(tmp_path / "scan", array)) as scan:
        assert (scan.positions.tolist(), scan.names_its_frames) == (positions, axis < 13)


def test_the_maps_of_chosen_slices_go_to_those_or_are_refused(tmp_path):
    path, reading = b.write_npy(tmp_path / "scan.npy", b.make_kspace(3)), {"axes": "slice,coil,row,column"}
    assert recon(path, tmp_path / "out.h5", "--slices", "1:3", "--axes", reading["axes"]) == 0
    maps = load_result(tmp_path / "out.h5").sensitivities
    for slices in ("1:3", "2"):
        with open_scan(path, slices=slices, **reading) as scan:
            np.testing.assert_array_equal(maps_reader(tmp_path / "out.h5", scan)(2), maps[1:])
    with open_scan(path, slices="0:2", **reading) as scan:
        with pytest.raises(InputError, match="no maps for slice 0"):
            maps_reader(tmp_path / "out.h5", scan)
        with pytest.raises(InputError, match="which slices"):
            maps_reader(b.write_npy(tmp_path / "maps.npy", maps), scan)
