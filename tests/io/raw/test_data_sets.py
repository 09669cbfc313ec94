"""The habits of those who publish ISMRMRD files: KomaMRI, mridata.org and OCMR."""

import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from tests.io import builders as b

pytestmark = pytest.mark.filterwarnings("error")
KSPACE = b.make_kspace(coils=2, rows=20, columns=32)[0]


def header(kind="Long", limits="", **parameters):
    user = "".join(
        f"<userParameter{kind}><name>{name}</name><value>{value}</value></userParameter{kind}>"
        for name, value in parameters.items()
    )
    text = b.header_xml((32, 20, 1)).decode().replace("</encodingLimits>", f"{limits}</encodingLimits>")
    return text.replace("</encoding>", f"</encoding><userParameters>{user}</userParameters>").encode()


def read(folder, xml, records):
    (folder / "scan.h5").unlink(missing_ok=True)
    with open_scan(b.write_ismrmrd(folder / "scan.h5", xml, records)) as scan:
        return scan.read()


@pytest.mark.parametrize(("kind", "value", "sign"), [("Long", 0, -1), ("Double", "0.0", -1), ("Long", 1, 1)])
def test_chopped_lines_are_negated(tmp_path, kind, value, sign):
    records = b.acquisitions(KSPACE * sign ** np.arange(20)[:, None])
    b.assert_close(read(tmp_path, header(kind, ChopY=value), records)[0], KSPACE)


def test_an_echo_train_past_the_last_line_is_dropped_but_true_lines_there_are_kept(tmp_path):
    xml = header(limits="<segment><maximum>3</maximum></segment>")
    train = [b.acquisition(KSPACE[:, 10], 20 + echo) for echo in range(4)]
    b.assert_close(read(tmp_path, xml, b.acquisitions(KSPACE) + train)[0], KSPACE)
    understated = xml.replace(b"<maximum>19<", b"<maximum>17<")
    b.assert_close(read(tmp_path, understated, b.acquisitions(KSPACE))[0], KSPACE)


def test_a_pilot_tone_costs_the_ends_of_each_readout(tmp_path):
    expected = KSPACE * np.isin(np.arange(32), range(3, 31))
    b.assert_close(read(tmp_path, header(PilotTone=1), b.acquisitions(KSPACE))[0], expected)


def test_echoes_under_one_counter_are_warned_of_and_true_repeats_are_not(tmp_path):
    b.assert_close(
        read(tmp_path, header(), b.acquisitions(KSPACE) + b.acquisitions(1.1 * KSPACE))[0], 1.05 * KSPACE
    )
    with pytest.warns(UserWarning, match="repeated lines disagree"):
        read(tmp_path, header(), b.acquisitions(KSPACE) + b.acquisitions(0.8j * KSPACE))


def koma(kspace):
    """Both axes have one scale, over a view of 200 x 100 mm."""
    points = np.stack(np.meshgrid((np.arange(32) - 15.5) / 200, (np.arange(20) - 10) / 100), -1)
    points = (points / (2 * np.abs(points).max())).astype(np.float32)
    xml = b.header_xml(
        (32, 20, 1), fov=(200, 100, 1), recon_fov=(200, 100, 1), trajectory="custom", vendor="KomaMRI.jl"
    )
    return xml, [
        b.acquisition(plane[:, line], line, points=points[line], counters={"slice": number})
        for number, plane in enumerate(kspace)
        for line in range(20)
    ]


def test_a_rectangular_simulation_is_not_stretched(tmp_path):
    b.assert_close(read(tmp_path, *koma([KSPACE]))[0], KSPACE)


def test_partitions_that_are_counted_as_slices_are_warned_of(tmp_path):
    slices = b.make_kspace(6, 2, 20, 32)
    b.assert_close(read(tmp_path, *koma(slices)), slices)
    with pytest.warns(UserWarning, match="partitions"):
        read(tmp_path, *koma(b.fft(slices, (0,))))


def test_an_archive_of_ge_is_named_whatever_the_file_is_called(tmp_path):
    with pytest.raises(InputError, match="ge_to_ismrmrd"):
        open_scan(b.write_h5(tmp_path / "scan.h5", **{"DownloadData.xml": [0], "Header.xml": [0]}))


def test_chopped_partitions_are_negated(tmp_path):
    volume, slices = b.make_volume(2, 32, 20, 4)
    records = [
        record
        for n in range(4)
        for record in b.acquisitions((-1) ** n * volume[..., n].mT, counters={"kspace_encode_step_2": n})
    ]
    xml = header(ChopZ=0).replace(b"<z>1</z>", b"<z>4</z>")
    b.assert_close(read(tmp_path, xml, records), slices)


def test_simulated_spokes_have_one_scale_too(tmp_path):
    angles = np.pi * np.arange(20) / 20
    points = (np.arange(32) / 32 - 0.5)[:, None] * np.c_[np.cos(angles), np.sin(angles)][:, None]
    points *= [0.8, 1]  # to the edge along both axes
    records = [b.acquisition(KSPACE[:, n], n, points=points[n].astype(np.float32)) for n in range(20)]
    with open_scan(b.write_ismrmrd(tmp_path / "scan.h5", koma([])[0], records)) as scan:
        b.assert_close(scan.trajectory, (points / [0.8, 1])[..., ::-1])


def test_a_thin_object_among_placed_slices_is_not_taken_for_kz(tmp_path):
    slices = b.make_kspace(5, 2, 20, 32) * np.array([0.01, 0.01, 1, 0.01, 0.01])[:, None, None, None]
    axes = {"read_dir": (1, 0, 0), "phase_dir": (0, 1, 0), "slice_dir": (0, 0, 1)}
    records = [
        record
        for n, plane in enumerate(slices)
        for record in b.acquisitions(plane, counters={"slice": n}, position=(0, 0, 5 * n), **axes)
    ]
    b.assert_close(read(tmp_path, header(), records), slices)
