"""Bruker scans, written with the parameters that ParaVision 6 and 360 give an echo train."""

import numpy as np
import pytest

from jointdiff_jax import InputError, open_scan
from tests.io import builders as b

KSPACE = (1e6 * b.make_kspace(6, 2, 16, 24)).round().reshape(2, 3, 2, 16, 24)  # echo, slice, coil, ...
STEPS = np.array([0, -4, 4, -8, 1, -2, 6, -6, -1, 2, 3, -3])


def write(folder, name, readouts, **more):
    """`readouts` are (readout, coil, sample)."""
    is_new = name != "fid"
    acqp = {
        "ACQ_sw_version": f"( 65 )\n<PV{'-360.3.6' if is_new else ' 6.0.1'}>",
        "PULPROG": "( 32 )\n<RARE.ppg>",
        "BYTORDA": "little",
        "ACQ_dim": 2,
        "ACQ_size": [1024, 1] if is_new else [48, len(STEPS)],
        "ACQ_phase_factor": 1 if is_new else 4,
        "ACQ_rare_factor": 4,
        "NI": 6,
        "NR": 1,
        "NSLICES": 3,
        "ACQ_n_echo_images": 2,
        "ACQ_obj_order": [0, 1, 4, 5, 2, 3],
        "ACQ_echo_time": [10, 30],
    }
    if is_new:
        acqp |= {
            "ACQ_word_size": "_32_BIT",
            "ACQ_jobs": f"( 1 )\n(48, 1, 1, 1, 80.6, 6e4, {len(readouts)}, 1, <job0>)",
        }
    else:
        acqp |= {"GO_raw_data_format": "GO_32BIT_SGN_INT", "GO_block_size": "Standard_KBlock_Format"}
    method = {
        "Method": "<Bruker:RARE>",
        "PVM_EncNReceivers": 2,
        "PVM_EncSteps1": STEPS,
        "PVM_SliceThick": 0.7,
    }
    method |= {
        "PVM_Matrix": [12, 16],
        "PVM_AntiAlias": [2, 1],
        "PVM_Fov": [24, 16],
        "PVM_EncMatrix": [24, 12],
    }
    for file, values in (("acqp", acqp), ("method", method)):
        values |= {key: value for key, value in more.items() if key.startswith("ACQ") == (file == "acqp")}
        lines = (
            f"##${key}=( {len(value)} )\n{' '.join(map(str, value))}"
            if np.ndim(value)
            else f"##${key}={value}"
            for key, value in values.items()
        )
        (folder / file).write_text(
            "##TITLE=Parameter List\n##JCAMPDX=4.24\n" + "\n".join(lines) + "\n##END=\n"
        )
    words = np.ascontiguousarray(readouts).reshape(len(readouts), -1).view(float).round().astype("<i4")
    np.pad(words, [(0, 0), (0, 0 if is_new else -words.shape[1] % 256)]).tofile(folder / name)
    return folder / name


def trains(kspace):
    order = [
        (echo, place, line)
        for train in STEPS.reshape(3, 4) + 8
        for place in (0, 2, 1)
        for echo in (0, 1)
        for line in train
    ]
    return np.array([kspace[echo, place, :, line] for echo, place, line in order], complex)


@pytest.mark.parametrize("name", ["fid", "rawdata.job0"])
def test_undersampled_echo_trains_of_interleaved_slices_off_the_centre(tmp_path, name):
    moved = b.fft(np.roll(b.ifft(KSPACE), -3, -2))  # the image runs against the gradient
    with open_scan(write(tmp_path, name, trains(moved), PVM_EffPhase1Offset=[3, 3, 3])) as scan:
        b.assert_close(scan.read(), KSPACE.reshape(6, 2, 16, 24) * np.isin(range(16), STEPS + 8)[:, None])
        assert (scan.crop, scan.geometry.voxel_size) == ((16, 12), (1, 2, 0.7))
        assert (scan.counters["contrast"].tolist(), scan.header.echo_times) == ([0, 0, 0, 1, 1, 1], (10, 30))


def test_the_odd_echoes_of_a_bipolar_scan_are_flipped(tmp_path):
    bipolar = np.stack([KSPACE[0], KSPACE[1, ..., ::-1]])
    with open_scan(write(tmp_path, "fid", trains(bipolar), EchoAcqMode="allEchoes")) as scan:
        b.assert_close(scan.read()[3:], KSPACE[1] * np.isin(range(16), STEPS + 8)[:, None])


@pytest.mark.parametrize(
    ("cut", "method", "words"), [(1, "RARE", "holds 71 readouts"), (0, "DtiEpi", "Bruker EPI")]
)
def test_what_is_no_whole_scan_of_lines_is_refused(tmp_path, cut, method, words):
    with pytest.raises(InputError, match=words):
        open_scan(write(tmp_path, "fid", trains(KSPACE)[cut:], Method=f"<Bruker:{method}>"))
