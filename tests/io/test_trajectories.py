import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from tests.io import builders as b

KSPACE, POINTS = b.make_radial()


def bart_pair(folder, scale=32):
    points = np.pad(POINTS * scale, ((0, 0), (0, 0), (0, 1)))
    return b.write_cfl(folder / "scan", KSPACE.T[None]), b.write_cfl(folder / "traj", points.T)


def ismrmrd_file(folder, *frames):
    records = [
        b.acquisition(
            KSPACE[:, shot], shot, points=points[shot, :, ::-1].copy(), counters={"repetition": number}
        )
        for number, points in enumerate(frames)
        for shot in range(len(points))
    ]
    return b.write_ismrmrd(folder / "scan.h5", b.header_xml((32, 32, 1), trajectory="radial"), records)


def assert_is_the_scan(path, matrix=(32, 32), **options):
    with open_scan(path, **options) as scan:
        b.assert_close(scan.read()[0], KSPACE)
        b.assert_close(scan.trajectory, POINTS)
        assert scan.matrix == matrix


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_npz(tmp_path, order):
    assert_is_the_scan(
        b.write_npz(tmp_path / "scan", kspace=KSPACE.transpose(order), traj=POINTS, n=40), (40, 40)
    )


def test_the_matrix_is_given_or_follows_from_the_spacing(tmp_path):
    path = b.write_npz(tmp_path / "scan", kspace=KSPACE, traj=POINTS)
    with open_scan(path, matrix=(48, 40)) as scan:
        assert scan.image_shape == (48, 40)
    with pytest.warns(UserWarning, match="--matrix"):
        assert_is_the_scan(path)


def test_bart(tmp_path):
    path, trajectory = bart_pair(tmp_path)
    assert_is_the_scan(path, trajectory=trajectory)
    with open_scan(path, trajectory=trajectory, matrix=64) as scan:
        b.assert_close(scan.trajectory, POINTS / 2)


@pytest.mark.parametrize("scale", [1, 2 * np.pi, 32])
def test_ismrmrd_units_follow_from_the_header(tmp_path, scale):
    assert_is_the_scan(ismrmrd_file(tmp_path, POINTS * np.float32(scale)))


def test_ismrmrd_units_in_doubt_need_the_flag(tmp_path):
    path = ismrmrd_file(tmp_path, POINTS * 20)
    with pytest.raises(InputError, match="--trajectory-units"):
        open_scan(path)
    with open_scan(path, trajectory_units="cycles-per-fov") as scan:
        b.assert_close(scan.trajectory, POINTS * 20 / 32)


def test_frames_with_their_own_trajectories_go_singly(tmp_path):
    with open_scan(ismrmrd_file(tmp_path, POINTS, -POINTS)) as scan:
        (first, _), (second, trajectory) = scan.chunks(8)
    assert (first, second) == ((0,), (1,))
    b.assert_close(trajectory, -POINTS)


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (POINTS * 2 * np.pi, "beyond the edge"),
        (POINTS * 32, "beyond the edge"),
        (POINTS / 32, "far short"),
        (POINTS[:, :-1], "does not match"),
        (POINTS * np.nan, "NaN"),
        (POINTS.T, "shot x sample x 2"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_units_and_shapes(tmp_path, points, cause):
    with pytest.raises(InputError, match=cause):
        open_scan(b.write_npz(tmp_path / "scan", kspace=KSPACE, traj=points, n=32))


@pytest.mark.parametrize(("scale", "matrix"), [(1, None), (1, 32), (32, 16)])
def test_wrong_units_for_bart(tmp_path, scale, matrix):
    path, trajectory = bart_pair(tmp_path, scale)
    with pytest.raises(InputError, match="--trajectory-units"):
        open_scan(path, trajectory=trajectory, matrix=matrix)


def test_spokes_are_not_taken_for_cartesian_lines(tmp_path):
    with pytest.raises(InputError, match="--trajectory"):
        open_scan(bart_pair(tmp_path)[0])


def test_oversampling_off_the_grid_is_cropped(tmp_path):
    records = [b.acquisition(KSPACE[:, n], n, points=POINTS[n, :, ::-1].copy()) for n in range(len(POINTS))]
    header = b.header_xml((32, 32, 1), (16, 20, 1), trajectory="radial")
    with open_scan(b.write_ismrmrd(tmp_path / "scan.h5", header, records)) as scan:
        assert (scan.matrix, scan.crop) == ((32, 32), (20, 16))


@pytest.mark.parametrize("units", [None, "1/m"])
def test_ismrmrd_in_cycles_per_metre(tmp_path, units):
    assert_is_the_scan(ismrmrd_file(tmp_path, POINTS / np.float32(0.002)), trajectory_units=units)


def test_cycles_per_metre_with_no_field_of_view_end_at_the_edge(tmp_path):
    path = b.write_npz(tmp_path / "scan", kspace=KSPACE, traj=POINTS * 777, n=32)
    assert_is_the_scan(path, trajectory_units="1/m")


def with_third_dimension(folder, third):
    points = np.concatenate([POINTS[..., ::-1], np.broadcast_to(third, POINTS.shape[:2])[..., None]], -1)
    records = [
        b.acquisition(KSPACE[:, n], n, points=shot.astype(np.float32)) for n, shot in enumerate(points)
    ]
    return b.write_ismrmrd(folder / "scan.h5", b.header_xml((32, 32, 1), trajectory="radial"), records)


@pytest.mark.parametrize("third", [0, 1, np.linalg.norm(POINTS, axis=-1)], ids=["zero", "one", "weights"])
def test_a_third_dimension_that_is_no_position_is_ignored(tmp_path, third):
    assert_is_the_scan(with_third_dimension(tmp_path, third))


@pytest.mark.parametrize("kz", [POINTS[::-1, :, 0], np.arange(12)[:, None] % 3 / 8], ids=["koosh", "stack"])
def test_kz_is_never_dropped(tmp_path, kz):
    with pytest.raises(InputError, match="3D"):
        open_scan(with_third_dimension(tmp_path, kz))


@pytest.mark.parametrize(("base", "crop"), [(32, None), (16, (16, 16))])
def test_radial_siemens_data_with_a_bart_trajectory_have_square_pixels(tmp_path, base, crop):
    blocks = [b.twix_block(KSPACE[:, shot], shot) for shot in range(12)]
    extra = f"sKSpace.ucTrajectory = 2\nsSliceArray.asSlice[0].dPhaseFOV = {2 * base}"
    path = b.write_twix(tmp_path / "meas.dat", blocks, base=base, lines=base, extra=extra)
    with open_scan(path, trajectory=bart_pair(tmp_path)[1]) as scan:
        b.assert_close(scan.trajectory, POINTS)
        assert (scan.matrix, scan.crop, scan.geometry.voxel_size) == ((32, 32), crop, (2, 2, 3))
        assert scan.geometry.directions is None


def test_a_converters_header_that_counts_spokes_as_lines_gives_square_pixels(tmp_path):
    records = [b.acquisition(KSPACE[:, n], n, points=POINTS[n, :, ::-1].copy()) for n in range(12)]
    header = b.header_xml((32, 12, 1), (16, 16, 1), fov=(64, 32, 2), trajectory="radial")
    with open_scan(b.write_ismrmrd(tmp_path / "scan.h5", header, records)) as scan:
        assert (scan.matrix, scan.crop, scan.geometry.voxel_size) == ((32, 32), (16, 16), (2, 2, 2))
