"""Scans as other programs write them, each beside the value that it must give."""

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pypulseq as pp
import pytest

from jointdiff_jax import InputError, load_result, open_scan, reconstruct_file
from tests.io import builders as b
from tests.io import test_stacks as stacks
from tests.io.raw import test_epi as epi
from tests.io.raw import test_pulseq as pulseq
from tests.reference import direct_dft, relative_error

EVEN = b.fft(epi.IMAGES)
KSPACE = b.make_kspace(4, 2, 16, 24)


def read(path, **options):
    with open_scan(path, **options) as scan:
        return scan.read()


def converted(folder, header, records):
    return b.write_ismrmrd(folder / "scan.h5", header, records)


def with_text(xml, before, text):
    return xml.replace(before.encode(), (text + before).encode())


@pytest.mark.parametrize("is_converted", [False, True])
def test_ramp_samples_lose_the_phase_of_a_view_off_centre(tmp_path, is_converted):
    steps = epi.PLACES * epi.SAMPLES
    excess = np.diff(steps).max() * (np.arange(epi.SAMPLES) - 23.5) - (steps - steps.mean())
    turn = np.exp(-2j * np.pi * 11 / 96 * excess)
    shot = [
        (x * turn[:: -1 if back else 1], line, back, is_navigator)
        for x, line, back, is_navigator in epi.shot()
    ]
    if is_converted:
        for record in (records := epi.records(shot)):
            record.position, record.read_dir = (3, -11, 0), (0, -1, 0)
        path = converted(tmp_path, epi.header(), records)
    else:
        path = epi.siemens(tmp_path / "scan", shot, off_centre=11)
    assert relative_error(read(path)[0], EVEN) < 0.01


@pytest.mark.parametrize("width", [24, 34])
def test_an_epi_readout_spans_the_encoded_matrix_and_its_reference_has_the_wider_view(tmp_path, width):
    plain = b.header_xml((48, 16, 1)).decode()
    header = with_text(
        epi.header((width, 16, 1)),
        "</ismrmrdHeader>",
        plain[plain.index("<encoding>") : -len("</ismrmrdHeader>")],
    )
    flags = [ismrmrd.ACQ_IS_PARALLEL_CALIBRATION]
    records = b.acquisitions(EVEN, flags=flags, encoding_space_ref=1) + epi.records(epi.shot())
    with open_scan(converted(tmp_path, header, records)) as scan:
        assert relative_error(scan.read()[0], EVEN) < 0.01
        assert (scan.crop, scan.geometry.voxel_size[1]) == ((16, width), pytest.approx(2))
        b.assert_close(scan.read_calibration(0), EVEN)


def test_ramp_times_alone_make_no_epi_of_a_siemens_scan(tmp_path):
    header = epi.header((24, 16, 1)).replace(b"<systemVendor>", b"<systemVendor>SIEMENS")
    path = converted(tmp_path, header.replace(b">epi<", b">cartesian<"), b.acquisitions(KSPACE[0]))
    b.assert_close(read(path), KSPACE[:1])
    with pytest.raises(InputError, match="radial scan without its trajectory"):
        read(
            b.write_ismrmrd(tmp_path / "b", header.replace(b">epi<", b">radial<"), b.acquisitions(KSPACE[0]))
        )


def test_a_navigators_average_does_not_renumber_the_repetitions(tmp_path):
    shots = [epi.records(epi.shot(), repetition=n) for n in range(3)]
    for shot in shots:
        shot[2].idx.average = 1
    with open_scan(converted(tmp_path, epi.header(), [r for shot in shots for r in shot])) as scan:
        assert scan.counters["repetition"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("counter", ["segment", "average"])
def test_the_counter_of_diffusion_directions_parts_images(tmp_path, counter):
    stated = f"<sequenceParameters><diffusionDimension>{counter}</diffusionDimension></sequenceParameters>"
    records = [r for n in range(4) for r in b.acquisitions(KSPACE[n], counters={counter: n})]
    header = with_text(b.header_xml((24, 16, 1)), "</ismrmrdHeader>", stated)
    b.assert_close(read(converted(tmp_path, header, records)), KSPACE)


def test_a_drift_of_frequency_does_not_move_the_image(tmp_path):
    def drifted(turn):
        return [(x * np.exp(1j * turn * (n - 3)), *rest) for n, (x, *rest) in enumerate(epi.shot())]

    records = [r for n in range(2) for r in epi.records(drifted(0.5 * n), repetition=n)]
    assert relative_error(b.rss(read(converted(tmp_path, epi.header(), records))), b.rss(EVEN)) < 0.02


def test_echoes_without_a_counter_are_no_shots(tmp_path):
    shot = epi.shot()
    with open_scan(epi.siemens(tmp_path / "scan", shot + [(x / 2, *rest) for x, *rest in shot[3:]])) as scan:
        assert relative_error(scan.read(), [EVEN, EVEN / 2]) < 0.01 and list(scan.counters) == ["contrast"]


@pytest.mark.parametrize("name", ["other", "cartesian"])
def test_an_epi_is_known_by_its_points_alone(tmp_path, name):
    records = [
        b.acquisition(
            x, count, points=np.float32(np.c_[epi.PLACES[:: -1 if back else 1], [line / 16 - 0.5] * 48])
        )
        for count, (x, line, back, _) in enumerate(epi.shot((0, 0), step=2)[3:])
    ]
    with open_scan(converted(tmp_path, b.header_xml((48, 16, 1), trajectory=name), records)) as scan:
        assert scan.is_epi and relative_error(scan.read()[0], EVEN * (np.arange(16) % 2 == 0)[:, None]) < 0.01


@pytest.mark.parametrize("again", [range(16), range(1)], ids=["multiband", "a line measured again"])
def test_references_of_single_bands_are_known_without_their_flag(tmp_path, again):
    records = [r for n in range(4) for r in b.acquisitions(KSPACE[n], counters={"slice": n})]
    records += [r for n in range(2) for r in b.acquisitions(KSPACE[n], again, counters={"slice": n})]
    path = converted(tmp_path, b.header_xml((24, 16, 1)), records)
    if len(again) == 1:
        b.assert_close(read(path), KSPACE)
    else:
        with pytest.raises(InputError, match="multiband"):
            read(path)


def test_cmrr_states_its_bands_in_a_place_of_its_own(tmp_path):
    blocks = [b.twix_block(KSPACE[0, :, line], line, centre_line=8) for line in range(16)]
    config, extra = (
        f'<ParamLong."alICEProgramPara"> {{ {"0 " * 11} 3 0 }}',
        'tSequenceFileName = "cmrr_mbep2d"',
    )
    with pytest.raises(InputError, match="multiband"):
        read(b.write_twix(tmp_path / "scan", blocks, base=12, lines=16, config=config, extra=extra))


@pytest.mark.parametrize(("measured", "encoded"), [(6, 12), (1, 2)])
def test_the_limits_say_how_many_partitions_spokes_have(tmp_path, measured, encoded):
    limits = f"<maximum>{measured - 1}</maximum><center>3</center>"
    limits = f"<kspace_encoding_step_2>{limits}</kspace_encoding_step_2>"
    header = with_text(b.header_xml((16, 16, encoded), trajectory="radial"), "</encodingLimits>", limits)
    records = [
        b.acquisition(stacks.PARTITIONS[part, :, shot], shot, counters={"kspace_encode_step_2": part})
        for part, shot in np.ndindex(measured, stacks.SHOTS)
    ]
    found = read(converted(tmp_path, header, records), trajectory=b.write_npy(tmp_path / "t", stacks.POINTS))
    padded = np.pad(stacks.PARTITIONS, [(3, 3), (0, 0), (0, 0), (0, 0)])
    b.assert_close(found, b.ifft(padded, (0,)) if measured > 1 else stacks.PARTITIONS[:1])


@pytest.mark.parametrize("axes", [(0, 1), (1, 0)])
def test_partitions_of_spokes_are_not_taken_for_coils_or_slices(tmp_path, axes):
    slices = np.repeat(direct_dft(b.ifft(b.make_kspace(1, 3, 16, 16)), stacks.POINTS), 9, 0)
    stars = b.fft(slices * np.hanning(11)[1:-1, None, None, None], (0,)).transpose(*axes, 2, 3)
    names = ",".join(("partition", "coil")[axis] for axis in axes)
    with pytest.raises(InputError, match=f"--axes {names},shot,sample"):
        read(
            b.write_npy(tmp_path / "k", stars),
            trajectory=b.write_npy(tmp_path / "t", stacks.POINTS),
            matrix=16,
        )


def test_a_bart_trajectory_repeats_along_its_axes_of_length_one(tmp_path):
    turns = np.stack([stacks.POINTS, stacks.POINTS[::-1], stacks.POINTS[..., ::-1]])
    points = np.pad(16 * turns, [(0, 0)] * 3 + [(0, 1)]).T.reshape(3, 16, 5, *[1] * 7, 3)
    kspace = (
        stacks.SLICES.reshape(3, 2, 2, 5, 16)
        .transpose(4, 3, 2, 0, 1)
        .reshape(1, 16, 5, 2, *[1] * 6, 3, 1, 1, 2)
    )
    with open_scan(
        b.write_cfl(tmp_path / "k", kspace), trajectory=b.write_cfl(tmp_path / "t", points)
    ) as scan:
        b.assert_close(scan.read(), stacks.SLICES)
        b.assert_close(scan.trajectory, np.repeat(turns, 2, 0))


def test_the_exported_maps_of_a_stack_are_read_again(tmp_path):
    from jointdiff_jax.io.arrays.maps import maps_reader

    path, options = stacks.bart_stack(tmp_path)
    result = reconstruct_file(path, method="zero-filled", **options)
    result.save(tmp_path / "out.h5", save_sensitivities=tmp_path / "maps.cfl")
    with open_scan(path, **options) as scan:
        b.assert_close(
            np.concatenate(list(map(maps_reader(tmp_path / "maps.cfl", scan), range(6)))),
            result.sensitivities,
        )


def test_noise_is_found_in_another_group(tmp_path):
    header, noise = b.header_xml((24, 16, 1)), np.random.default_rng(0).normal(size=(2, 64)) * 1j
    b.write_ismrmrd(
        tmp_path / "a", header, [b.acquisition(noise, flags=[ismrmrd.ACQ_IS_NOISE_MEASUREMENT])], "one"
    )
    path = b.write_ismrmrd(tmp_path / "a", header, b.acquisitions(KSPACE[0]), "two")
    with open_scan(path, key="two", noise=path) as scan:
        b.assert_close(scan.noise, noise)


def test_frames_are_on_the_fourth_axis_of_a_nifti_without_geometry(tmp_path):
    path = b.write_npy(tmp_path / "k", np.stack([KSPACE[:2], KSPACE[2:], KSPACE[:2]]))
    reconstruct_file(path, axes="frame,slice,coil,row,column", method="zero-filled").save(tmp_path / "a.nii")
    images = nibabel.load(tmp_path / "a.nii").get_fdata()
    assert images.shape == (16, 24, 2, 3)
    b.assert_close(images[:, :, 1, 1], b.rss(KSPACE[3]), 1e-4)


def test_crossed_slices_keep_their_planes(tmp_path):
    planes = [np.eye(3), np.eye(3)[[0, 2, 1]], np.eye(3)[[2, 1, 0]]]
    records = [
        record
        for n, (along, down, normal) in enumerate(map(lambda plane: map(tuple, plane), planes))
        for record in b.acquisitions(
            KSPACE[n], counters={"slice": n}, read_dir=along, phase_dir=down, slice_dir=normal
        )
    ]
    reconstruct_file(converted(tmp_path, b.header_xml((24, 16, 1)), records), method="zero-filled").save(
        tmp_path / "a.h5"
    )
    load_result(tmp_path / "a.h5").save(tmp_path / "out", format="dicom")
    for plane, path in zip(planes, sorted((tmp_path / "out").glob("*.dcm")), strict=True):
        image = pydicom.dcmread(path)
        np.testing.assert_allclose(image.ImageOrientationPatient, plane[:2].ravel(), atol=1e-6)
        np.testing.assert_allclose(image.ImagePositionPatient, -24 * plane[0] - 16 * plane[1], atol=1e-4)


@pytest.mark.parametrize("source", ["sequence", "trajectory"])
def test_the_pieces_of_a_long_readout_are_joined(tmp_path, source):
    path, points = pulseq.write(tmp_path, pulseq.spirals()[0], samples=200)
    whole = read(path)[0]
    blocks = [b.twix_block(whole[:, arm, 50 * n :][:, :50], arm, Set=n) for arm, n in np.ndindex(4, 4)]
    options = {"sequence": tmp_path / "scan.seq"}
    if source == "trajectory":
        options = {"trajectory": b.write_npy(tmp_path / "t", points), "matrix": 32}
    b.assert_close(
        read(b.write_twix(tmp_path / "b", blocks, base=64, lines=64, extra=pulseq.PULSEQ), **options),
        whole[None],
    )


def test_an_echo_train_refocuses_at_any_angle_in_a_file_without_uses(tmp_path):
    sequence, half, crusher = pp.Sequence(), pulseq.READ.area / 2, 20 / pulseq.FOV
    for lines in np.arange(-16, 16).reshape(4, 8).T / pulseq.FOV:
        pulseq.excite(sequence)
        sequence.add_block(pulseq.lobe("x", half + crusher))
        for angle, line in zip((1.4, 2.5, 1.0, 1.2), lines, strict=True):
            sequence.add_block(pp.make_block_pulse(angle, duration=1e-3, use="refocusing"))
            sequence.add_block(pulseq.lobe("x", crusher), pulseq.lobe("y", line))
            sequence.add_block(pulseq.READ, pulseq.ADC)
            sequence.add_block(pulseq.lobe("x", crusher), pulseq.lobe("y", -line))
    path = pulseq.write(tmp_path, sequence)[0]
    sequence.write(str(tmp_path / "scan.seq"), check_timing=False, v141_compat=True)
    with pytest.warns(UserWarning, match="within an echo train"):
        b.assert_close(b.rss(read(path)[0]), b.rss(pulseq.KSPACE), 1e-3)


def test_slices_that_are_labelled_in_their_order_in_time_are_sorted(tmp_path):
    sequence, places = pp.Sequence(), [0, 2, 1, 3]
    for place, line in np.ndindex(4, pulseq.N):
        pulseq.add_line(sequence, line, frequency=500 * places[place])
    pulseq.write(tmp_path, sequence)
    blocks = [
        b.twix_block((1 + places[n]) * pulseq.KSPACE[:, line], line, Sli=n) for n, line in np.ndindex(4, 32)
    ]
    path = b.write_twix(tmp_path / "scan.dat", blocks, base=64, lines=64, extra=pulseq.PULSEQ)
    b.assert_close(read(path), np.arange(1, 5)[:, None, None, None] * pulseq.KSPACE)
