"""Bands, field maps, bases and echo times: from sums that are written out, through each interface."""

import ismrmrd
import jax
import numpy as np
import pytest

import jointdiff_jax as jd
from jointdiff_jax.cli.main import main
from jointdiff_jax.evaluation.simulation import ring_of_coils, sample_head
from jointdiff_jax.physics.factors import OffResonant, Overlap, segments_for
from jointdiff_jax.physics.fourier import CartesianFourier
from jointdiff_jax.physics.nufft import NonUniformFourier
from jointdiff_jax.pipeline.prepare.models import models_of
from tests.io import builders as b
from tests.io.raw import test_epi as epi
from tests.reference import assert_above, direct_dft, grid_trajectory, random_complex, relative_error

SIDE = 40
Y, X = np.mgrid[:SIDE, :SIDE] / SIDE - 0.5
ANGLES = 2 * np.pi * np.arange(6)[:, None, None] / 6
HEAD = sample_head()[8:-8:6, 8:-8:6][:SIDE, :SIDE]
HEAD = np.pad(HEAD, [((SIDE - n) // 2, (SIDE - n + 1) // 2) for n in HEAD.shape])
LINES = np.arange(SIDE) - SIDE // 2
FIELD = 60 * X + 40 * np.exp(-40 * (Y - 0.1) ** 2 - 40 * X**2)


def coils(turn=0.0):
    maps = np.exp((2 + 1j) * (Y * np.cos(ANGLES + turn) + X * np.sin(ANGLES + turn)) + 1j * ANGLES)
    return maps / np.linalg.norm(maps, axis=0)


def noisy(samples):
    return (samples + 0.002 * random_complex(samples.shape)).astype(np.complex64)


def solved(**arguments):
    return jax.jit(jax.vmap(jd.solve, (None, 0, None)))(
        jax.random.key(0), jd.prepare(**arguments), jd.load_prior()
    )


def under_field(images, points, field, times):
    rows, columns = (np.arange(size) - size // 2 for size in images.shape[1:])
    turns = (
        points[..., :1, None] * rows[:, None]
        + points[..., 1:, None] * columns
        + times[..., None, None] * field
    )
    return np.einsum("crk,strk->cst", images, np.exp(-2j * np.pi * turns)) / np.sqrt(field.size)


@pytest.mark.parametrize("is_cartesian", [True, False])
def test_the_operators_equal_their_sums(is_cartesian):
    shape, rng = (13, 10), np.random.default_rng(0)
    points = (
        grid_trajectory(shape).reshape(*shape, 2) if is_cartesian else rng.uniform(-0.5, 0.5, (*shape, 2))
    )
    inner = CartesianFourier(np.ones(shape, "f4")) if is_cartesian else NonUniformFourier.along(points, shape)
    images, field, times = (
        random_complex((2, 3, *shape)),
        rng.uniform(20, 150, shape),
        rng.uniform(0, 0.02, shape),
    )
    operator = jax.device_put(OffResonant.of(inner, field, times, segments_for(130, 0.02)))
    samples = under_field(images[0], points, field, times)
    assert relative_error(operator.forward(images[0]), samples) < 0.01
    assert np.vdot(samples, samples) == pytest.approx(np.vdot(images[0], operator.adjoint(samples)), rel=0.01)
    assert relative_error(operator.normal(images[0]), operator.adjoint(inner.weights * samples)) < 0.02

    factors = random_complex((2, 1, *shape), 1)
    mixed = inner.weights * (factors * direct_dft(images, points)).sum(0)
    overlap = Overlap(inner.spectrum(factors.conj() * factors[:, 0]))
    assert relative_error(overlap.normal(images), inner.adjoint(factors.conj() * mixed)) < 0.01


DISC = np.hypot(Y - 0.1, X) < 0.07
BANDS = np.stack([HEAD * (1 + 0.6 * DISC), HEAD[::-1].T])
SINGLE = b.fft(BANDS[:, None] * np.stack([coils(), coils(1.5)]))
PHASES = 2 * np.pi * np.outer(range(2), LINES) / 4
MULTIBAND = {
    "kspace": noisy((SINGLE * np.exp(1j * PHASES)[:, None, None]).sum(0)) * (LINES % 2 == 0),
    "band_phases": PHASES,
    "calibration": noisy(SINGLE)[..., 10:30, 10:30],
}


def test_bands_come_apart_and_a_disc_stays_in_its_own():
    result = jd.reconstruct(**MULTIBAND)
    assert_above(jd.psnr(result.image, BANDS), 32.7)
    plain = (SINGLE[0] - b.fft(0.6 * DISC * HEAD * coils())) + SINGLE[1] * np.exp(1j * PHASES[1])
    change = result.image - jd.reconstruct(**MULTIBAND | {"kspace": noisy(plain) * (LINES % 2 == 0)}).image
    contrast = (0.6 * HEAD)[DISC].mean()
    leaks = [abs(np.roll(change[1], shift, 1)[DISC].mean()) for shift in range(0, SIDE, SIDE // 4)]
    assert change[0][DISC].mean() > 0.9 * contrast and max(leaks) < 0.05 * contrast
    assert not result.poor_fit.any()
    assert relative_error(solved(**MULTIBAND).image[0], result.image) < 0.01


def test_where_the_coils_cannot_part_two_bands_their_references_do():
    head, ring = sample_head().reshape(64, 4, 64, 4).mean((1, 3)), ring_of_coils(8, (64, 64))
    truth, phases = np.stack([head, head[::-1].T]), np.pi * np.outer(range(2), range(-32, 32))
    single = b.fft(truth[:, None] * np.stack([ring, np.roll(ring, 2, 0)]))
    mixed = noisy((single * np.exp(1j * phases)[:, None, None]).sum(0))
    image = jd.reconstruct(mixed, band_phases=phases, calibration=single[..., 20:44, 20:44]).image
    assert np.abs(image - truth).max() < 0.1


def test_bands_whose_phases_are_not_just_signs_come_apart():
    mixed = noisy((SINGLE * np.exp(0.5j * PHASES)[:, None, None]).sum(0)) * (LINES % 2 == 0)
    assert_above(
        jd.psnr(jd.reconstruct(**MULTIBAND | {"kspace": mixed, "band_phases": PHASES / 2}).image, BANDS), 33
    )


def test_a_wrong_shift_is_marked():
    with pytest.warns(jd.DataFitWarning):
        assert jd.reconstruct(**MULTIBAND | {"band_phases": PHASES / 2}).poor_fit.all()


def test_the_command_gives_each_band_its_slice(tmp_path):
    path = b.write_npz(tmp_path / "a.npz", kspace=MULTIBAND["kspace"], calibration=MULTIBAND["calibration"])
    assert (
        main(["recon", str(path), "-o", str(tmp_path / "a.h5"), "--multiband", "2,1/4", "--slices", "1"]) == 0
    )
    assert relative_error(jd.load_result(tmp_path / "a.h5").image, jd.reconstruct(**MULTIBAND).image) < 0.01


@pytest.mark.parametrize("source", ["Siemens", "converted", "flagged"])
def test_raw_files_give_each_band_its_reference_and_its_place(tmp_path, source):
    single, places = b.make_kspace(4, 2, 16, 24), [0, 2, 1, 3]  # interleaved
    lines = [(single[places[n]], n, range(4, 12), True) for n in range(4)]
    lines += [(single[places[n]] + single[places[n] + 2], n, range(16), False) for n in (0, 2)]
    if source == "Siemens":
        blocks = [
            b.twix_block(
                x[:, line],
                line,
                centre_line=8,
                Sli=n,
                height=5 * places[n],
                flags=["SLICE_ACCEL_REFSCAN"] * is_single,
            )
            for x, n, measured, is_single in lines
            for line in measured
        ]
        extra = "sSliceAcceleration.lMultiBandFactor = 2\nsSliceAcceleration.lFOVShiftFactor = 4"
        path, options = b.write_twix(tmp_path / "a", blocks, base=12, lines=16, extra=extra), {}
    else:
        axes = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, -1)}
        records = [
            record
            for x, n, measured, is_single in lines
            for flags in [[ismrmrd.ACQ_IS_PARALLEL_CALIBRATION] * (is_single and source == "flagged")]
            for record in b.acquisitions(
                x, measured, counters={"slice": n}, position=(0, 0, 5 * places[n]), flags=flags, **axes
            )
        ]
        path, options = (
            b.write_ismrmrd(tmp_path / "a", b.header_xml((24, 16, 1)), records),
            {"multiband": (2, 0.25)},
        )
    with jd.open_scan(path, **options) as scan:
        assert (
            scan.bands.tolist() == [[0, 2], [1, 3]]
            and np.diff(scan.geometry.corners[:, 2]).tolist() == [-5] * 3
        )
        b.assert_close(scan.read(), np.tile(single[:2] + single[2:], (2, 1, 1, 1))[::-1])
        b.assert_close(np.stack(list(map(scan.read_calibration, range(4)))), single[::-1, :, 4:12])
        b.assert_close(scan.band_phases[1, :, 0], np.pi / 2 * (np.arange(16) - 8))


def test_spokes_whose_phases_cycle_need_no_reference():
    angles = np.pi * np.arange(62) / 62
    points = LINES[:, None] / SIDE * np.stack([np.cos(angles), np.sin(angles)], -1)[:, None]
    phases = np.pi * np.outer(range(2), range(62))
    samples = (direct_dft(b.ifft(SINGLE), points) * np.exp(1j * phases)[:, None, :, None]).sum(0)
    result = jd.reconstruct(noisy(samples), trajectory=points, matrix=SIDE, band_phases=phases)
    assert_above(jd.psnr(result.image, BANDS), 31.8)


def test_a_field_map_undoes_the_distortion_of_an_epi(tmp_path):
    times, points = 1e-3 * np.arange(SIDE), grid_trajectory((SIDE, SIDE)).reshape(SIDE, SIDE, 2)
    kspace = noisy(under_field(HEAD * coils(), points, FIELD, times - 0.02)) * (LINES % 2 == 0)
    scan = {"kspace": kspace, "calibration": noisy(b.fft(HEAD * coils()))[:, 10:30, 10:30]}
    result = jd.reconstruct(**scan, field_map=FIELD, sample_times=times)
    assert_above(jd.psnr(result.image, HEAD), 42.6)
    assert relative_error(solved(**scan, field_map=FIELD, sample_times=times).image[0], result.image) < 0.01
    path = b.write_npz(tmp_path / "a.npz", **scan, sample_times=times)
    field = b.write_cfl(tmp_path / "field", FIELD)
    masked = jd.reconstruct(**scan, field_map=FIELD * (HEAD > 0.3), sample_times=times)
    assert_above(jd.psnr(masked.image, HEAD), 30)
    assert relative_error(jd.reconstruct_file(path, field_map=field).image[0], result.image) < 0.01


def test_files_state_their_times(tmp_path):
    with jd.open_scan(epi.siemens(tmp_path / "epi", epi.shot(step=2))) as scan:
        b.assert_close(scan.sample_times, 200e-6 * np.arange(16)[:, None])
        assert models_of(scan, {"field_map": np.ones((16, 24))}, False)["field_map"].shape == (16, 48)
    kspace, points = b.make_radial()
    records = [
        b.acquisition(kspace[:, n], n, points=points[n].copy(), counters={"contrast": e})
        for e in (0, 1)
        for n in range(12)
    ]
    header = b.header_xml((32, 32, 1), trajectory="radial")
    header = header.replace(
        b"</encoding>", b"</encoding><sequenceParameters><TE>2</TE><TE>5</TE></sequenceParameters>"
    )
    with jd.open_scan(b.write_ismrmrd(tmp_path / "spokes", header, records)) as scan:
        b.assert_close(scan.sample_times, 5e-6 * np.arange(32)[None])
        assert models_of(scan, {}, True)["echo_times"].tolist() == [0.002, 0.005]


BASIS = np.linalg.svd(np.exp(-np.outer(range(12), 1 / np.geomspace(3, 30, 20))))[0][:, :2]
COEFFICIENTS = np.stack([HEAD, 0.5 * HEAD * (HEAD - 0.6)]) * np.sign(BASIS[0])[:, None, None]
FRAMES = np.tensordot(BASIS, COEFFICIENTS, 1)


def test_frames_are_a_basis_times_a_few_images(tmp_path):
    masks = (np.arange(12)[:, None] % 6 == LINES % 6) | (np.abs(LINES) < 5) & (np.arange(12)[:, None] == 0)
    kspace = noisy(b.fft(FRAMES[:, None] * coils())) * masks[:, None, None]
    result = jd.reconstruct(kspace, basis=BASIS)
    assert_above(jd.psnr(result.image, np.abs(FRAMES)), 39.5)
    assert relative_error(np.abs(result.coefficients), np.abs(COEFFICIENTS)) < 0.05
    assert relative_error(solved(kspace=kspace, basis=BASIS).coefficients[0], result.coefficients) < 0.02
    path = b.write_cfl(tmp_path / "k", kspace.transpose(2, 3, 1, 0)[:, :, None, :, None])
    basis = b.write_cfl(tmp_path / "b", BASIS.reshape(1, 1, 1, 1, 1, 12, 2))
    assert main(["recon", str(path), "-o", str(tmp_path / "a.h5"), "--basis", str(basis)]) == 0
    assert relative_error(jd.load_result(tmp_path / "a.h5").coefficients, result.coefficients) < 0.02


def test_a_basis_for_spokes():
    angles = 1.94 * np.arange(72).reshape(12, 6)
    points = LINES[:, None] / SIDE * np.stack([np.cos(angles), np.sin(angles)], -1)[:, :, None]
    samples = np.stack([direct_dft(frame * coils(), at) for frame, at in zip(FRAMES, points, strict=True)])
    result = jd.reconstruct(noisy(samples), trajectory=points, matrix=SIDE, basis=BASIS)
    assert_above(jd.psnr(result.image, np.abs(FRAMES)), 35)


@pytest.mark.filterwarnings("ignore::jointdiff_jax.DataFitWarning")
def test_echo_times_help_late_echoes():
    times, rng = 0.008 * np.arange(1, 7), np.random.default_rng(0)
    echoes = HEAD * np.exp((-15 - 4j * np.pi * FIELD) * times[:, None, None])
    masks = (rng.random((6, SIDE)) < 0.15) | (np.abs(LINES) < 4)
    kspace = noisy(b.fft(echoes[:, None] * coils())) * masks[:, None, None]
    errors = [
        relative_error(jd.reconstruct(kspace, series=True, echo_times=given).image[3:], np.abs(echoes[3:]))
        for given in (times, None)
    ]
    assert_above(errors[1] / errors[0], 4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"band_phases": PHASES}, "needs a reference scan"),
        ({"band_phases": PHASES[:, :7]}, "broadcast to the samples"),
        ({"band_phases": PHASES, "basis": BASIS}, "cannot be combined"),
        ({"band_phases": PHASES, "method": "tv"}, "Only the method fast"),
        ({"field_map": FIELD}, "go together"),
        ({"field_map": FIELD[1:], "sample_times": LINES * 1e-3}, "in hertz"),
        ({"field_map": FIELD, "sample_times": LINES}, "hertz and seconds"),
        ({"basis": BASIS}, "12 rows, but a position has 2"),
        ({"basis": np.ones((2, 2))}, "sum of the others"),
        ({"echo_times": [4, 8], "series": True}, "in seconds"),
    ],
)
def test_bad_shapes_and_units_are_named(options, words):
    with pytest.raises(jd.InputError, match=words):
        jd.prepare(SINGLE, **options)
