"""Sequences that label, turn, refocus and repeat."""

import numpy as np
import pypulseq as pp
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from tests.io import builders as b

N, FOV = 8, 0.2
PULSEQ = 'tSequenceFileName = "%CustomerSeq%\\pulseq"'
EXCITE = pp.make_block_pulse(0.2, duration=1e-3, use="excitation")
KSPACE = b.make_kspace(coils=2, rows=N, columns=N)[0]


def lobes(**areas):
    return [pp.make_trapezoid(axis, area=area / FOV or 1e-9, duration=2e-3) for axis, area in areas.items()]


def labels(**values):
    return [pp.make_label(name, "SET", value) for name, value in values.items()]


def line(number, partition=0, axes="xyz", sign=1, pulse=(EXCITE,), **counters):
    """Its blocks. The samples lie on the grid."""
    read = pp.make_trapezoid(axes[0], flat_area=sign * N / FOV, flat_time=N * 1e-4)
    areas = -read.area * FOV / 2 - sign / 2, number, partition
    adc = pp.make_adc(N, dwell=1e-4, delay=read.rise_time)
    return [[*pulse, *labels(**counters)], lobes(**dict(zip(axes, areas, strict=True))), [read, adc]]


def lines(**options):
    return [block for number in range(N) for block in line(number - N // 2, **options)]


def opened(folder, blocks, readouts=None, **definitions):
    sequence = pp.Sequence()
    for events in blocks:
        sequence.add_block(*events)
    for name, value in ({"FOV": [FOV, FOV, 0.004]} | definitions).items():
        sequence.set_definition(name, value)
    sequence.write(str(folder / "scan.seq"), check_timing=False)
    readouts = readouts or [b.twix_block(KSPACE[:, number], number) for number in range(N)]
    with open_scan(b.write_twix(folder / "scan.dat", readouts, base=64, lines=64, extra=PULSEQ)) as scan:
        return scan, scan.read()


@pytest.mark.parametrize(("forwards", "upwards"), [(1, 1), (-1, 1), (1, -1)])
def test_labelled_lines_lie_as_their_counters_say_whatever_the_gradients_signs(tmp_path, forwards, upwards):
    blocks = [block for n in range(N) for block in line(upwards * (n - N // 2), sign=forwards, LIN=n)]
    b.assert_close(opened(tmp_path, blocks)[1][0], KSPACE)


@pytest.mark.parametrize("axes", ["xyz", "zyx", "yzx"])
def test_a_labelled_slab_lies_as_its_counters_say_whatever_the_gradients_axes(tmp_path, axes):
    volume, slices = b.make_volume(2, N, N, 4)
    shots = list(np.ndindex(N, 4))
    blocks = [block for n, p in shots for block in line(n - N // 2, p - 2, axes, LIN=n, PAR=p)]
    readouts = [b.twix_block(volume[..., n, p], n, Par=p) for n, p in shots]
    b.assert_close(opened(tmp_path, blocks, readouts, FOV=[FOV] * 3)[1], slices)


def test_falling_lines_keep_an_even_matrix(tmp_path):
    blocks = [block for n in range(N) for block in line(N // 2 - n)]
    b.assert_close(opened(tmp_path, blocks)[1][0], KSPACE[:, ::-1])


@pytest.mark.parametrize("turns", [{"y": 0.5}, {"x": 1.0}, {"z": 0.4}, {"x": 0.3, "y": -0.4}])
def test_a_sequence_that_turns_its_gradients_measures_the_same_plane(tmp_path, turns):
    blocks = lines()
    for axis, angle in turns.items():
        blocks = [pp.rotate(*events, angle=angle, axis=axis) for events in blocks]
    scan, found = opened(tmp_path, blocks)
    b.assert_close(found[0], KSPACE)
    assert scan.geometry.voxel_size == pytest.approx((25, 25, 4), 1e-3)


def test_a_pulse_without_a_use_refocuses_by_its_flip_angle(tmp_path):
    refocus, blocks = pp.make_block_pulse(np.pi, duration=1e-3), []
    for number in range(N):
        pulse, *rest = line(number - N // 2, pulse=[pp.make_block_pulse(np.pi / 2, duration=1e-3)])
        blocks += [pulse, lobes(x=20), [refocus], lobes(x=20), *rest]
    with pytest.warns(UserWarning, match="refocusing"):
        b.assert_close(opened(tmp_path, blocks)[1][0], KSPACE)


def test_blocks_under_once_are_played_in_the_first_run_or_the_last(tmp_path):
    def noise(kind):
        return [[pp.make_adc(N, dwell=1e-4), *labels(ONCE=kind)], [*lobes(x=0), *labels(ONCE=0)]]

    def unused(run):
        return [b.twix_block(KSPACE[:, 0], flags=["NOISEADJSCAN"], Rep=run)]

    readouts = [b.twix_block((1 + run) * KSPACE[:, n], n, Rep=run) for run, n in np.ndindex(3, N)]
    found = opened(tmp_path, noise(1) + lines() + noise(2), unused(0) + readouts + unused(2))[1]
    b.assert_close(found, np.stack([KSPACE, 2 * KSPACE, 3 * KSPACE]))


@pytest.mark.parametrize(
    ("spacing", "extent", "more"), [(4, 4, {}), (4, 12, {}), (6, 16, {}), (6, 18, {"SliceThickness": 0.004})]
)
def test_the_fov_across_slices_is_one_slice_or_the_stack(tmp_path, spacing, extent, more):
    blocks = []
    for number in range(3):
        pulse, select, back = pp.make_sinc_pulse(
            0.2, duration=3e-3, slice_thickness=4e-3, return_gz=True, use="excitation"
        )
        pulse.freq_offset = select.amplitude * spacing / 1000 * (number - 1)
        for row in range(N):
            first, *rest = line(row - N // 2, pulse=(pulse, select))
            blocks += [first, [back], *rest]
    readouts = [b.twix_block(KSPACE[:, n % N], n) for n in range(3 * N)]
    scan, _ = opened(tmp_path, blocks, readouts, FOV=[FOV, FOV, extent / 1000], **more)
    assert (scan.shape[0], scan.geometry.voxel_size[2]) == (3, pytest.approx(4, 0.01))


def test_the_extension_for_rotations_is_refused_by_name(tmp_path):
    opened(tmp_path, lines())
    path = tmp_path / "scan.seq"
    path.write_text(path.read_text().replace("[SHAPES]", "extension ROTATIONS 1\n1 1 0 0 0\n\n[SHAPES]"))
    with pytest.raises(InputError, match="extension ROTATIONS, which"):
        open_scan(tmp_path / "scan.dat")


def test_a_long_pulse_off_resonance_is_taken_for_fat_saturation(tmp_path):
    """Taken for refocusing, this one would mirror k-space."""
    saturation = pp.make_block_pulse(np.radians(110), duration=8e-3, freq_ppm=-3.45)
    blocks = [line(number - N // 2) for number in range(N)]
    blocks = [block for pulse, lobe, readout in blocks for block in (pulse, lobe, [saturation], readout)]
    with pytest.warns(UserWarning, match="does not state the use"):
        b.assert_close(opened(tmp_path, blocks)[1][0], KSPACE)
