"""Sequences written with pypulseq, and Siemens files of what they would measure."""

import numpy as np
import pypulseq as pp
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from tests.io import builders as b
from tests.reference import direct_dft

N, FOV = 32, 0.2
KSPACE = b.make_kspace(coils=2, rows=N, columns=N)[0]
PULSEQ = 'tSequenceFileName = "%CustomerSeq%\\pulseq"'
READ = pp.make_trapezoid("x", flat_area=N / FOV, flat_time=3.2e-3)
ADC = pp.make_adc(N, duration=3.2e-3, delay=READ.rise_time)


def lobe(axis, area):
    return pp.make_trapezoid(axis, area=area or 1e-9, duration=2e-3)


def excite(sequence, frequency=0):
    sequence.add_block(pp.make_block_pulse(0.2, duration=1e-3, freq_offset=frequency, use="excitation"))


def add_line(sequence, line, *, echoes=1, frequency=0, angle=0.0, blip=0, half_step=0.5):
    """With `half_step` the samples lie on the grid; without, half a step off it."""

    def play(*events):
        sequence.add_block(*(pp.rotate(*events, angle=angle, axis="z") if angle else events))

    excite(sequence, frequency)
    play(lobe("x", -READ.area / 2 - half_step / FOV), lobe("y", (line - N // 2) / FOV))
    for echo in range(echoes):
        play(pp.scale_grad(READ, (-1) ** echo), ADC)
        if blip:
            play(lobe("y", blip / FOV))


def write(folder, sequence, *, gains=1, samples=N, name="scan"):
    """The .dat, with a placeholder for a protocol and counters that only count, and the .seq beside it."""
    sequence.set_definition("FOV", [FOV, FOV, 0.004])
    sequence.write(str(folder / f"{name}.seq"), check_timing=False)
    points = sequence.calculate_kspace()[0].T.reshape(-1, samples, 3)[..., 1::-1] * FOV / N
    data = direct_dft(b.ifft(KSPACE), points) * np.reshape(gains, (-1, 1))
    blocks = [b.twix_block(data[:, count], count) for count in range(len(points))]
    return b.write_twix(folder / "scan.dat", blocks, base=64, lines=64, extra=PULSEQ), points


def lines(order=range(N), **options):
    sequence = pp.Sequence()
    for line in order:
        add_line(sequence, line, **options)
    return sequence


def test_lines_in_any_order_with_gaps(tmp_path):
    order = np.random.default_rng(0).permutation([*range(0, N, 2), 15, 17])
    with open_scan(write(tmp_path, lines(order))[0]) as scan:
        b.assert_close(scan.read()[0], KSPACE * np.isin(np.arange(N), order)[:, None], 1e-3)
        assert (scan.crop, scan.geometry.directions) == (None, None)
        assert scan.geometry.voxel_size == pytest.approx((6.25, 6.25, 4), 1e-4)


def test_samples_half_a_step_off_the_grid_give_the_same_magnitude(tmp_path):
    with open_scan(write(tmp_path, lines(half_step=0))[0]) as scan:
        b.assert_close(b.rss(scan.read()[0]), b.rss(KSPACE), 1e-3)


def test_bipolar_echoes_slices_and_repetitions_are_told_apart(tmp_path):
    sequence = pp.Sequence()
    for _, line, frequency in np.ndindex(2, N, 2):
        add_line(sequence, line, echoes=2, frequency=500 - 1000 * frequency)
    gains = np.broadcast_to(np.array([[[2, 4], [1, 3]], [[6, 8], [5, 7]]])[:, None], (2, N, 2, 2))
    with open_scan(write(tmp_path, sequence, gains=gains)[0]) as scan:
        b.assert_close(scan.read(), np.arange(1, 9)[:, None, None, None] * KSPACE, 1e-3)
        assert list(scan.counters) == ["repetition", "contrast", "slice"]


def test_a_readout_before_any_excitation_is_noise(tmp_path):
    sequence = pp.Sequence()
    sequence.add_block(ADC, pp.make_delay(4e-3))
    for line in range(N):
        add_line(sequence, line)
    with open_scan(write(tmp_path, sequence)[0]) as scan:
        b.assert_close(scan.read()[0], KSPACE, 1e-3)
        assert scan.noise.shape == (2, N)


def spokes():
    sequence = pp.Sequence()
    for spoke in range(20):
        add_line(sequence, N // 2, angle=1.94 * spoke, half_step=0)
    return sequence, N


def spirals():
    sequence, time = pp.Sequence(), np.linspace(0, 1, 801)
    for arm in range(4):
        path = 0.99 * N / 2 / FOV * np.sin(time * np.pi / 2) ** 2 * np.exp(2j * np.pi * (4 * time + arm / 4))
        slope = np.diff(path) / 1e-5 * np.minimum(1, 20 * (1 - time[1:]))
        excite(sequence)
        waves = (
            pp.make_arbitrary_grad(a, w, first=0, last=0) for a, w in (("x", slope.real), ("y", slope.imag))
        )
        sequence.add_block(*waves, pp.make_adc(200, dwell=4e-5))
    return sequence, 200


@pytest.mark.parametrize("make", [spokes, spirals])
def test_trajectories(tmp_path, make):
    sequence, samples = make()
    path, points = write(tmp_path, sequence, samples=samples)
    with open_scan(path) as scan:
        assert (scan.matrix, scan.geometry.voxel_size) == ((N, N), (6.25, 6.25, 4))
        b.assert_close(scan.trajectory, points, 1e-3)


def test_multi_shot_epi_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="multi-shot EPI"):
        open_scan(write(tmp_path, lines([0, 1, 2, 3], echoes=8, blip=4))[0], domain="kspace")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_a_named_sequence_as_windows_saves_it(tmp_path, encoding):
    path, _ = write(tmp_path, lines(), name="other")
    sequence = tmp_path / "other.seq"
    sequence.write_text("# 10 µs\n" + sequence.read_text(), encoding, newline="\r\n")
    with open_scan(path, sequence=sequence) as scan:
        b.assert_close(scan.read()[0], KSPACE, 1e-3)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: "hello", "not a Pulseq sequence"),
        (lambda text: text[: len(text) // 2], "cannot read"),
        (lambda text: text.replace("FOV", "View"), "does not define its FOV"),
        (lambda text: text.replace("\n1 32 ", "\n1 30 "), "the sequence of this scan"),
    ],
)
def test_wrong_sequences(tmp_path, spoil, cause):
    path, _ = write(tmp_path, lines())
    sequence = path.with_suffix(".seq")
    sequence.write_text(spoil(sequence.read_text()))
    with pytest.raises(InputError, match=cause):
        open_scan(path)


def test_without_a_sequence_plain_lines_are_read_with_a_warning(tmp_path):
    with (
        pytest.warns(UserWarning, match="a guess"),
        open_scan(write(tmp_path, lines(), name="away")[0]) as scan,
    ):
        b.assert_close(scan.read()[0], KSPACE, 1e-3)
        assert (scan.crop, scan.geometry) == (None, None)


@pytest.mark.parametrize(
    "sequence",
    [
        lambda: lines(np.random.default_rng(0).permutation(N)),
        lambda: lines(np.repeat(range(8, 24), 2)),
        lambda: lines(range(0, N, 2)),
        lambda: lines([*range(8, 24)] * 2),
    ],
    ids=["shuffled", "two echoes", "undersampled", "two frames"],
)
def test_without_a_sequence_anything_else_asks_for_it(tmp_path, sequence):
    with pytest.raises(InputError, match="--sequence"):
        open_scan(write(tmp_path, sequence(), name="away")[0])


@pytest.mark.filterwarnings("error::UserWarning:jointdiff_jax")
def test_mirrored_and_opposite_spokes_are_no_repeats(tmp_path):
    sequence = pp.Sequence()
    for spoke in range(16):
        add_line(sequence, N // 2, angle=(spoke + 0.5) * np.pi / 8, half_step=0, echoes=2)
    with open_scan(write(tmp_path, sequence)[0]) as scan:
        assert (scan.shape, list(scan.counters)) == ((2, 2, 16, N), ["contrast"])


def test_a_sequence_that_the_scanner_ran_twice(tmp_path):
    write(tmp_path, lines())
    blocks = [b.twix_block((1 + run) * KSPACE[:, line], Rep=run) for run, line in np.ndindex(2, N)]
    with open_scan(b.write_twix(tmp_path / "scan.dat", blocks, base=64, lines=64, extra=PULSEQ)) as scan:
        b.assert_close(scan.read(), np.stack([KSPACE, 2 * KSPACE]))
        assert list(scan.counters) == ["repetition"]


def test_with_a_trajectory_the_placeholder_protocol_is_not_believed(tmp_path):
    path, points = write(tmp_path, spokes()[0])
    trajectory = b.write_npy(tmp_path / "traj.npy", points)
    with pytest.warns(UserWarning, match="--matrix"), open_scan(path, trajectory=trajectory) as scan:
        assert (scan.matrix, scan.crop, scan.geometry) == ((N, N), None, None)
