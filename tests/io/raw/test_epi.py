"""Single-shot EPI, sampled on its ramps by a direct transform, in each format."""

import ismrmrd
import numpy as np
import pypulseq as pp
import pytest
import scipy.integrate

from jointdiff_jax import InputError, open_scan
from jointdiff_jax.io.raw.epi import ghost_of
from jointdiff_jax.physics.ghost import without_ghost
from tests.io import builders as b
from tests.io.raw.test_pulseq_habits import EXCITE, FOV, lobes, opened
from tests.reference import direct_dft, relative_error, rss_image

LINES, SAMPLES, UP, FLAT, SAMPLING = 16, 48, 100, 200, 360
IMAGES = np.pad(b.ifft(b.make_kspace(1, 3, LINES, SAMPLES // 2)[0]), ((0, 0), (0, 0), (12, 12)))
TIMES = np.linspace(0, 2 * UP + FLAT, 4001)
AREAS = scipy.integrate.cumulative_trapezoid(np.minimum(np.minimum(TIMES, TIMES[::-1]), UP), TIMES, initial=0)
PLACES = np.interp(200 + SAMPLING * ((np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5), TIMES, AREAS)
PLACES = ((PLACES - PLACES[0]) / np.ptp(PLACES) * (SAMPLES - 1) - SAMPLES // 2) / SAMPLES
TIMING = {"rampUpTime": UP, "flatTopTime": FLAT, "acqDelayTime": 20}
DESCRIPTION = "".join(
    f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
    for name, value in TIMING.items()
)


def header(encoded=(SAMPLES, LINES, 1), description=DESCRIPTION):
    text = f"<trajectoryDescription>{description}</trajectoryDescription></encoding>"
    return b.header_xml(encoded, trajectory="epi").replace(b"</encoding>", text.encode())


def readout(line, backwards, ghost=(0.5, 0.8), places=PLACES):
    """(coil, sample), in the order of time. The two directions differ in phase and in their echo's place."""
    phase, delay = np.multiply(ghost, 0.5 - backwards)
    points = np.stack(np.broadcast_arrays((line - LINES // 2) / LINES, places + delay / SAMPLES), -1)
    return (np.exp(1j * phase) * direct_dft(IMAGES, points[None])[:, 0])[:, :: -1 if backwards else 1]


def shot(ghost=(0.5, 0.8), step=1):
    """Each readout's samples, line, direction, and whether it is a navigator."""
    order = [(LINES // 2, n % 2 == 0, True) for n in range(3)]
    order += [(line, n % 2 == 1, False) for n, line in enumerate(range(0, LINES, step))]
    return [
        (readout(line, backwards, ghost), line, backwards, is_navigator)
        for line, backwards, is_navigator in order
    ]


def records(readouts, has_points=False, **counters):
    return [
        b.acquisition(
            samples,
            line,
            flags=[ismrmrd.ACQ_IS_REVERSE] * backwards + [ismrmrd.ACQ_IS_PHASECORR_DATA] * is_navigator,
            points=np.float32(np.c_[PLACES[:: -1 if backwards else 1], 0 * PLACES]) if has_points else None,
            counters=counters,
        )
        for samples, line, backwards, is_navigator in readouts
    ]


def siemens(path, readouts, mode=2, off_centre=0):
    blocks = [
        b.twix_block(
            samples,
            line,
            centre_line=8,
            off_centre=off_centre,
            flags=["REFLECT"] * backwards + ["PHASCOR"] * is_navigator,
        )
        for samples, line, backwards, is_navigator in readouts
    ]
    times = {"Mode": mode, "RampupTime": UP, "FlattopTime": FLAT, "RampdownTime": UP}
    config = "".join(f'<ParamLong."alRegrid{name}">\n{{\n{value} 0\n}}\n' for name, value in times.items())
    config += f'<ParamDouble."aflRegridADCDuration"> {{ <Precision> 6 {SAMPLING}.000 0.000 }}'
    extra = "sFastImaging.lEPIFactor = 16"
    return b.write_twix(path, blocks, base=SAMPLES // 2, lines=LINES, extra=extra, config=config)


WRITERS = {
    "Siemens": siemens,
    "ISMRMRD": lambda path, readouts: b.write_ismrmrd(path, header(), records(readouts)),
    "points": lambda path, readouts: b.write_ismrmrd(path, header(description=""), records(readouts, True)),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("step", [1, 2])
def test_ramps_and_navigators_give_the_even_lines(tmp_path, name, step):
    with open_scan(WRITERS[name](tmp_path / "scan", shot(step=step))) as scan:
        expected = b.fft(IMAGES) * (np.arange(LINES) % step == 0)[:, None]
        assert scan.is_epi and relative_error(scan.read()[0], expected) < 0.01


def test_each_shot_has_its_own_navigators_and_averages_stay_apart(tmp_path):
    shots = [records(shot((0.4 * n, -n)), average=n // 2, slice=n % 2) for n in range(4)]
    with open_scan(b.write_ismrmrd(tmp_path / "scan", header(), [r for one in shots for r in one])) as scan:
        assert relative_error(scan.read(), [b.fft(IMAGES)] * 4) < 0.01
        assert (scan.counters["repetition"].tolist(), scan.positions.tolist()) == ([0, 0, 1, 1], [0, 1, 0, 1])


def test_what_cannot_be_regridded_is_refused(tmp_path):
    with pytest.raises(InputError, match="sinusoidal"):
        open_scan(siemens(tmp_path / "scan", shot(), mode=4))
    with pytest.raises(InputError, match="Leave out --trajectory"):
        open_scan(siemens(tmp_path / "scan", shot()), trajectory=b.write_npy(tmp_path / "t", np.ones((9, 2))))


def test_a_pulseq_shot_with_navigators_and_ramps(tmp_path):
    strength = (SAMPLES - 1) / 2 / FOV / (np.interp(380 - 3.75, TIMES, AREAS) * 2 - AREAS[-1]) * UP * 1e5
    read = pp.make_trapezoid("x", amplitude=strength, rise_time=UP * 1e-5, flat_time=FLAT * 1e-5)
    adc = pp.make_adc(SAMPLES, duration=SAMPLING * 1e-5, delay=2e-4)
    blocks = [[EXCITE], lobes(x=read.area * FOV / 2)]
    for number, (_, _, backwards, _) in enumerate(readouts := shot()):
        blocks += [lobes(y=-8 if number == 3 else 1)] * (number >= 3)
        blocks.append([pp.scale_grad(read, -1 if backwards else 1), adc])
    scan, kspace = opened(tmp_path, blocks, [b.twix_block(own[0], n) for n, own in enumerate(readouts)])
    assert scan.is_epi and scan.crop == (LINES, SAMPLES // 2)
    assert relative_error(rss_image(kspace[0]), np.linalg.norm(IMAGES, axis=0)) < 0.01


def test_prostate_diffusion_is_regridded_with_its_reference_and_its_directions_are_frames(tmp_path):
    kspace = np.stack([readout(line, False, (0, 0)) for line in range(LINES)], -1)
    arrays = {"kspace": np.stack([kspace, 2j * kspace])[:, None], "calibration_data": kspace[None, ..., 3:13]}
    arrays |= {"coil_sens_maps": kspace[None], "ismrmrd_header": header((SAMPLES, LINES, 1))}
    with open_scan(b.write_h5(tmp_path / "scan.h5", **arrays)) as scan:
        even = b.fft(IMAGES[..., ::-1]).swapaxes(1, 2)  # the data set reverses its rows
        assert relative_error(scan.read(), [even, 2j * even]) < 0.01
        assert relative_error(scan.read_calibration(1), even[..., 3:13]) < 0.01
        assert scan.is_epi and scan.positions.tolist() == [0, 0]


def test_real_navigators_find_the_ghost_that_a_fit_to_neighbours_misses(real_data):
    scan = np.load(real_data / "flawed/epi_heart_30ch.npz")
    ghost = ghost_of(scan["navigators"].swapaxes(1, 2), scan["navigator_flags"] > 0)
    lines = scan["kspace"].swapaxes(1, 2)
    before, after = map(rss_image, (lines, without_ghost(lines, ghost, 2 * scan["flags"] - 1)))
    assert after[15:45, 30:42].mean() < 0.6 * before[15:45, 30:42].mean()
