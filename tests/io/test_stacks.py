"""Stacks of stars in every format, and frames that are cut from a continuous scan."""

import numpy as np
import pypulseq as pp
import pytest

from jointdiff_jax import InputError, open_scan, reconstruct_file
from jointdiff_jax.pipeline.prepare.corrections import with_delays
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from tests.io import builders as b
from tests.io.raw.test_pulseq_habits import EXCITE, FOV, lobes, opened
from tests.reference import coil_images, direct_dft, small_scan

DEPTH, SIDE, SHOTS = 6, 16, 5
ANGLES = 1.94 * np.arange(SHOTS)
POINTS = (np.arange(SIDE) / SIDE - 0.5)[:, None] * np.c_[np.sin(ANGLES), np.cos(ANGLES)][:, None]
SLICES = direct_dft(b.ifft(b.make_kspace(DEPTH, 2, SIDE, SIDE)), POINTS)  # (slice, coil, shot, sample)
PARTITIONS = b.fft(SLICES, (0,))
ALL = [(part, shot) for shot in range(SHOTS) for part in (3, 2, 4, 1, 5, 0)]  # the centre first
AXES = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}


def points_of(part, shot, turn=0):
    """(sample, 3) in cycles per pixel: along rows, along columns, and kz."""
    return np.c_[POINTS[(shot + turn * part) % SHOTS] * (1 - 0.02 * turn * part), [(part - 3) / DEPTH] * SIDE]


def ismrmrd_stack(folder, order=ALL, *, counts=True, has_kz=False, turn=0, kept=DEPTH, echoes=1):
    records = [
        b.acquisition(
            (1 + echo) * PARTITIONS[part, :, shot],
            shot,
            points=points_of(part, shot, turn)[:, [1, 0, 2][: 2 + has_kz]].astype(np.float32).copy(),
            counters={"kspace_encode_step_2": part * counts, "contrast": echo},
            position=(0, 0, 10),
            **AXES,
        )
        for part, shot in order
        for echo in range(echoes)
    ]
    header = b.header_xml((SIDE, SIDE, DEPTH), (SIDE, SIDE, kept), trajectory="radial")
    return b.write_ismrmrd(folder / "scan.h5", header, records), {}


def siemens_stack(folder, order=ALL):
    blocks = [b.twix_block(PARTITIONS[part, :, shot], shot, Par=part) for part, shot in order]
    extra = f"sKSpace.ucTrajectory = 2\nsKSpace.ucDimension = 4\nsKSpace.lPartitions = {DEPTH}\n"
    extra += f"sKSpace.lImagesPerSlab = {DEPTH}"
    path = b.write_twix(folder / "scan.dat", blocks, base=SIDE // 2, lines=SIDE // 2, extra=extra)
    return path, {"trajectory": b.write_npy(folder / "traj.npy", POINTS)}


def bart_stack(folder, order=ALL, turn=0):
    points = np.array([points_of(*at, turn) for at in order]) * [SIDE, SIDE, DEPTH]
    kspace = np.array([PARTITIONS[part, :, shot] for part, shot in order])
    path = b.write_cfl(folder / "scan", kspace.transpose(2, 0, 1)[None])
    return path, {"trajectory": b.write_cfl(folder / "traj", points.T), "matrix": SIDE}


def array_stack(folder, order=ALL, turn=0):
    parts = list(dict.fromkeys(part for part, _ in order))
    points = np.array([[points_of(part, shot, turn) for shot in range(SHOTS)] for part in parts])
    return b.write_npz(folder / "scan", kspace=PARTITIONS[parts], traj=points, n=SIDE), {}


def by_kz(folder, order=ALL, **options):
    return ismrmrd_stack(folder, order, counts=False, has_kz=True, **options)


WRITERS = [ismrmrd_stack, by_kz, bart_stack, array_stack, siemens_stack]


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("missing", [[], [5]], ids=["whole", "partial"])
def test_a_stack_becomes_slices(tmp_path, write, missing):
    path, options = write(tmp_path, [at for at in ALL if at[0] not in missing])
    with open_scan(path, **options) as scan:
        kept = ~np.isin(range(DEPTH), missing)[:, None, None, None]
        b.assert_close(scan.read(), b.ifft(PARTITIONS * kept, (0,)))
        b.assert_close(scan.trajectory, POINTS)
        assert (scan.slices_per_slab, len(set(scan.positions))) == (DEPTH, DEPTH)


@pytest.mark.parametrize("write", WRITERS)
@pytest.mark.parametrize("missing", [[1], [0, 2, 4]])
def test_undersampled_partitions_are_refused(tmp_path, write, missing):
    if write is array_stack and len(missing) > 1:
        missing = [2, 4]  # in cycles per pixel, every second partition is a whole, thinner slab
    path, options = write(tmp_path, [at for at in ALL if at[0] not in missing])
    with pytest.raises(InputError, match="partitions are undersampled"):
        open_scan(path, **options)


@pytest.mark.parametrize("write", WRITERS[:4])
def test_turned_stacks_are_refused(tmp_path, write):
    path, options = write(tmp_path, turn=1)
    with pytest.raises(InputError, match="turned"):
        open_scan(path, **options)


def test_a_turned_stack_is_refused_under_named_axes_too(tmp_path):
    points = np.array([[points_of(part, shot, 1)[:, :2] for shot in range(SHOTS)] for part in range(DEPTH)])
    with pytest.raises(InputError, match="turned"):
        open_scan(
            b.write_npz(tmp_path / "scan", kspace=PARTITIONS, traj=points, n=SIDE),
            axes="partition,coil,shot,sample",
        )


def test_oversampling_along_kz_is_dropped_and_echoes_are_frames(tmp_path):
    with open_scan(ismrmrd_stack(tmp_path, kept=4, echoes=2)[0]) as scan:
        b.assert_close(scan.read(), np.concatenate([SLICES[1:5], 2 * SLICES[1:5]]))
        assert (scan.geometry.voxel_size, scan.positions.tolist()) == ((2, 2, 2), [0, 1, 2, 3] * 2)
        np.testing.assert_allclose(scan.geometry.corners[:4, 2], [6, 8, 10, 12])


@pytest.mark.parametrize("step", [1, 2])
def test_a_pulseq_stack(tmp_path, step):
    read = pp.make_trapezoid("x", flat_area=SIDE / FOV, flat_time=SIDE * 1e-4)
    adc, order = pp.make_adc(SIDE, dwell=1e-4, delay=read.rise_time), [at for at in ALL if at[0] % step == 0]
    blocks = []
    for part, shot in order:
        (before,) = lobes(x=-read.area * FOV / 2 - 0.5)
        turned = (pp.rotate(*events, angle=ANGLES[shot], axis="z") for events in ([before], [read, adc]))
        blocks += [[EXCITE], lobes(z=part - 3), *turned]
    readouts = [b.twix_block(PARTITIONS[part, :, shot], n) for n, (part, shot) in enumerate(order)]
    if step > 1:
        with pytest.raises(InputError, match="undersampled"):
            opened(tmp_path, blocks, readouts, FOV=[FOV] * 3)
        return
    scan, kspace = opened(tmp_path, blocks, readouts, FOV=[FOV] * 3)
    b.assert_close(kspace, SLICES)
    b.assert_close(scan.trajectory, POINTS, 1e-3)
    assert scan.geometry.voxel_size == pytest.approx((12.5, 12.5, 200 / DEPTH), 1e-3)


def test_a_stack_is_cut_into_frames_of_the_chosen_slices(tmp_path):
    with open_scan(ismrmrd_stack(tmp_path)[0], shots_per_frame=2, slices="1,4") as scan:
        assert (scan.slice_numbers, scan.counters["frame"][[4, 7]].tolist()) == ((1, 4, 7, 10), [0, 1])
        b.assert_close(scan.read(), np.concatenate([SLICES[[1, 4], :, :2], SLICES[[1, 4], :, 2:4]]))
        b.assert_close(
            np.array([points for _, points in scan.chunks(9)]), POINTS[[[0, 1]] * 2 + [[2, 3]] * 2]
        )
        assert scan.positions[1] == scan.positions[7] != scan.positions[4]
        assert "the last 1 left out" in scan.notes[-1]


@pytest.mark.parametrize(("shots", "cause"), [(6, "gap of 15. degrees"), (0, "from 1 to"), (37, "from 1 to")])
def test_frames_that_cannot_be_cut(tmp_path, shots, cause):
    kspace, points = b.make_radial(shots=36)
    with pytest.raises(InputError, match=cause):
        open_scan(b.write_npz(tmp_path / "scan", kspace=kspace, traj=points, n=32), shots_per_frame=shots)


def test_a_stack_has_one_gradient_delay_even_in_its_empty_slices(tmp_path):
    points, delays = golden_angle_radial(24, (60, 60)), (0.6, -0.4, 0)
    spokes = direct_dft(coil_images(small_scan())[:, :60], with_delays(points, delays))
    noise = 0.01 * np.random.default_rng(0).normal(size=(4, *spokes.shape))
    kspace = b.fft(np.multiply.outer([0, 1, 1, 0], spokes) + noise, (0,))
    path = b.write_npz(tmp_path / "scan", kspace=kspace, traj=points, n=60)
    found = reconstruct_file(path, axes="partition,coil,shot,sample", method="tv", steps=1).gradient_delays
    np.testing.assert_allclose(found, [delays] * 4, atol=0.05)


@pytest.mark.parametrize("line_of", [lambda shot: shot % 2, lambda shot: 3 * shot % SHOTS])
def test_the_shots_of_a_stack_stay_in_the_order_of_time(tmp_path, line_of):
    records = [
        b.acquisition(
            PARTITIONS[part, :, shot],
            line_of(shot),
            points=POINTS[shot, :, ::-1].astype(np.float32),
            counters={"kspace_encode_step_2": part},
        )
        for part, shot in ALL
    ]
    header = b.header_xml((SIDE, SIDE, DEPTH), (SIDE, SIDE, DEPTH), trajectory="radial")
    with open_scan(b.write_ismrmrd(tmp_path / "scan.h5", header, records)) as scan:
        b.assert_close(scan.read(), SLICES)
        b.assert_close(scan.trajectory, POINTS)
