"""An oblique multi-slice scan with two echoes, as a file and as a stream."""

import io
import struct
import sys

import ismrmrd
import numpy as np
from scipy.spatial.transform import Rotation

from tests.cli.running import recon
from tests.io.builders import acquisitions, header_xml, make_kspace, write_ismrmrd

READ, PHASE, NORMAL = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
KSPACE = make_kspace(6, 3, 20, 32).reshape(3, 2, 3, 20, 32)  # slice, echo
NAME = "Roe^Jane\\Doe\n<b>"


def xml():
    sequence = "<TR>12.5</TR><TE>2.5</TE><TE>5</TE><flipAngle_deg>15</flipAngle_deg>"
    study = "<studyDate>2020-02-03</studyDate><studyInstanceUID>1.2.x</studyInstanceUID>"
    text = header_xml((32, 20, 1), (16, 20, 1), fov=(48, 40, 3), recon_fov=(24, 40, 3)).decode()
    text = text.replace("Jane Roe", NAME.replace("<", "&lt;"))
    text = text.replace("</encodingLimits>", "<contrast><maximum>1</maximum></contrast></encodingLimits>")
    more = f"<sequenceParameters>{sequence}</sequenceParameters><studyInformation>{study}</studyInformation>"
    return text.replace("</ismrmrdHeader>", f"{more}</ismrmrdHeader>").encode()


def readouts(number):
    """Of one slice. The last of each echo is flagged."""
    place = {"read_dir": tuple(READ), "phase_dir": tuple(PHASE), "slice_dir": tuple(NORMAL)}
    place["position"] = tuple(np.array([10, -20, 30]) + 4 * number * NORMAL)
    records = []
    for echo, kspace in enumerate(KSPACE[number % 3]):
        records += acquisitions(kspace, counters={"slice": number, "contrast": echo}, **place)
        records[-1].set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
    return records


def write_file(path):
    return write_ismrmrd(path, xml(), [record for number in range(3) for record in readouts(number)])


def header_message(text=None):
    return struct.pack("<HI", 3, len(text or xml())) + (text or xml())


def messages(records):
    return b"".join(struct.pack("<H", 1008) + record.to_bytes() for record in records)


CLOSE = struct.pack("<H", 4)


def sent(monkeypatch, content, *flags, method="zero-filled"):
    """The command's status for this stream, and the images that it sends."""
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        patch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO()))
        return recon("-", "-", *flags, method=method), images_in(output.buffer.getvalue())


def images_in(content):
    return list(ismrmrd.ProtocolDeserializer(io.BytesIO(content)).deserialize())
