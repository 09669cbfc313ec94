import functools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import ismrmrd
import numpy as np
import pytest

from jointdiff_jax import reconstruct_file
from tests.cli.outputs.scans import (
    CLOSE,
    NORMAL,
    READ,
    header_message,
    messages,
    readouts,
    sent,
    write_file,
)
from tests.reference import relative_error


@pytest.fixture
def send(monkeypatch):
    return functools.partial(sent, monkeypatch)


def test_a_stream_gives_the_files_images_and_places(send, tmp_path):
    # Slices arrive line by line, as an interleaved acquisition sends them.
    mixed = [record for records in zip(*map(readouts, range(3)), strict=True) for record in records]
    status, images = send(header_message() + messages(mixed) + CLOSE, "--complex")
    expected = reconstruct_file(write_file(tmp_path / "scan.h5"), method="zero-filled")
    assert (status, len(images)) == (0, 6)
    for image in images:
        place = 3 * image.contrast + image.slice
        assert (
            relative_error(image.data[0, 0], expected.image[place] * np.exp(1j * expected.phase[place]))
            < 1e-5
        )
        np.testing.assert_allclose(
            image.position, np.array([10, -20, 30]) + 4 * image.slice * NORMAL, atol=1e-3
        )
        np.testing.assert_allclose([*image.read_dir, *image.field_of_view], [*READ, 24, 40, 3], atol=1e-5)


def test_a_real_file_as_a_stream(send, real_data):
    path = real_data / "scanner/converted_r3.h5"
    with h5py.File(path) as file:
        xml, records = file["dataset/xml"][0], file["dataset/data"][()]
    content = b"".join(
        b"\xf0\x03" + b"".join(record[part].tobytes() for part in ("head", "traj", "data"))
        for record in records
    )
    status, (image,) = send(header_message(xml) + content + CLOSE, "--steps", 2, method="tv")
    assert (
        status == 0
        and relative_error(image.data[0], reconstruct_file(path, method="tv", steps=2).image) < 1e-4
    )


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        (b"", "closing message"),
        (messages(readouts(1))[:2000], "closing message"),
        (b"junk", "broken"),
        (messages(readouts(0)), "came after"),
    ],
    ids=["unclosed", "cut", "junk", "late"],
)
def test_a_broken_stream_fails_after_its_whole_slices(send, capsys, ending, words):
    status, images = send(header_message() + messages(readouts(0)) + ending)
    assert (status, len(images)) == (1, 2) and words in capsys.readouterr().err


def test_a_stream_needs_its_header(send, capsys):
    assert send(messages(readouts(0)) + CLOSE) == (1, [])
    assert "no ISMRMRD header" in capsys.readouterr().err


def test_the_first_slice_leaves_before_the_second_has_arrived():
    command = [
        Path(sys.executable).with_name("jointdiff"),
        "recon",
        "-",
        "-o",
        "-",
        "--method",
        "zero-filled",
    ]
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process,
        ThreadPoolExecutor() as reader,
    ):
        try:
            images = ismrmrd.ProtocolDeserializer(process.stdout).deserialize()
            process.stdin.write(header_message() + messages(readouts(0)))
            process.stdin.flush()
            assert reader.submit(next, images).result(timeout=120).slice == 0
            process.stdin.write(messages(readouts(1)) + CLOSE)
            process.stdin.close()
            assert [image.slice for image in images] == [0, 1, 1] and process.wait() == 0
        finally:
            process.kill()


def test_a_stream_says_that_it_has_no_room_for_a_spread(send, capsys):
    send(header_message() + CLOSE, "--samples", 2, method="fast")
    assert "only an .h5 result stores" in capsys.readouterr().err
