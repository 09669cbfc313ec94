"""ISMRMRD as a stream of messages: readouts in, until a position is complete, and images out."""

import struct
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import BinaryIO

import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.opening import checked
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.raw import ismrmrd_file
from jointdiff_jax.io.raw.ismrmrd_header import last_counters, parse_encodings
from jointdiff_jax.io.raw.readouts import COUNTERS, Kind
from jointdiff_jax.io.scan import ReadOptions, Scan

with warnings.catch_warnings():  # its import switches on every warning of the process
    import ismrmrd
    from ismrmrd.serialization import ProtocolDeserializer, ProtocolSerializer

_HEAD = np.dtype(ismrmrd.hdf5.acquisition_header_dtype)
_MOST_MESSAGE_BYTES = 2**28
_ENDS = (ismrmrd.ACQ_LAST_IN_SLICE, ismrmrd.ACQ_LAST_IN_MEASUREMENT)


class _Source:
    """Reads all that is asked for, or fails."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream

    def read(self, size: int) -> bytes:
        if size > _MOST_MESSAGE_BYTES:
            raise ValueError(f"a message claims {size:,} bytes")
        if len(content := self._stream.read(size)) < size:
            raise EOFError("it ends without its closing message")
        return content


class _Deserializer(ProtocolDeserializer):
    def _deserialize_ismrmrd_header(self) -> bytes:
        """As it is: the library's schema refuses a header over elements that we do not use."""
        return self._stream.read(*struct.unpack("<I", self._stream.read(4)))

    def _deserialize_config_file(self) -> None:
        """A name that we do not use, in a field whose rest may be anything."""
        self._stream.read(1024)


def _messages(stream: BinaryIO) -> Iterator[object]:
    try:
        yield from _Deserializer(_Source(stream)).deserialize()
    except (EOFError, ValueError, TypeError, KeyError, struct.error, MemoryError) as error:
        raise InputError(
            f"the ISMRMRD stream is broken ({error}). The slices that were whole have been sent. "
            "Check its sender; ismrmrd_hdf5_to_stream makes a stream of a file."
        ) from error


class _Spool:
    """Readouts wait on disk, since the slices of a scan may all arrive at once, line by line."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, 0

    def add(self, readout: ismrmrd.Acquisition) -> int:
        address = self._file.seek(self.size)
        readout.serialize_into(self._file.write)
        self.size = self._file.tell()
        return address

    def get(self, address: int) -> dict[str, np.ndarray]:
        self._file.seek(address)
        readout = ismrmrd.Acquisition.deserialize_from(self._file.read)
        return {"data": readout.data.view(np.float32), "traj": readout.traj}


_Waiting = list[tuple[bytes, int]]  # each readout's head, and its address in the spool


def stream_scans(
    stream: BinaryIO, options: ReadOptions, *, whole_positions: bool
) -> Iterator[tuple[Scan, np.void]]:
    """Each slice with a readout's head: as soon as its last is flagged, or else when the stream closes.

    With `whole_positions`, a slice waits for all its echoes and frames, as the header counts them.
    """
    messages = _messages(stream)
    xml = next((m for m in messages if isinstance(m, bytes | ismrmrd.Acquisition)), None)
    if not isinstance(xml, bytes) or not (encodings := parse_encodings(xml)):
        raise InputError("the stream has no ISMRMRD header before its readouts. Send that first.")
    awaited = {
        name: last for name, last in last_counters(xml).items() if whole_positions or name not in COUNTERS
    }
    from_siemens = any(encoding.from_siemens for encoding in encodings)
    noise: _Waiting = []
    waiting: dict[tuple[int, ...], _Waiting] = {}
    references: dict[int, _Waiting] = {}  # a slice's first calibration lines serve its later frames too
    sent: set[tuple[int, ...]] = set()

    with tempfile.TemporaryFile() as file:
        spool = _Spool(file)

        def scan_of(key: tuple[int, ...]) -> Iterator[tuple[Scan, np.void]]:
            entries = waiting.pop(key)
            heads_bytes, addresses = zip(
                *sorted({*noise, *references.get(key[-1], []), *entries}, key=lambda x: x[1]), strict=True
            )
            heads = np.frombuffer(b"".join(heads_bytes), _HEAD)
            table = ismrmrd_file.describe(heads, from_siemens=from_siemens)
            imaging = table["kind"] == Kind.IMAGING
            if not imaging.any():
                return
            sent.update(table[imaging][list(COUNTERS)].tolist())
            with ExitStack() as resources:
                records = ismrmrd_file.Records(
                    heads, lambda rows: (spool.get(addresses[at]) for at in rows["address"]), spool.size
                )
                scan = checked(ismrmrd_file.scan_of(xml, records, options, resources))
                # A frame that leaves alone still needs its counters, for its echo and inversion time.
                first = table[imaging][0]
                fixed = {
                    name: np.full(scan.shape[0], first[name]) for name in ("set", "contrast") if first[name]
                }
                yield replace(scan, counters=fixed | dict(scan.counters)), heads[imaging][0]

        for readout in messages:
            if not isinstance(readout, ismrmrd.Acquisition):
                continue
            head = bytes(readout.getHead())
            row = ismrmrd_file.describe(np.frombuffer(head, _HEAD), from_siemens=from_siemens)[0]
            if row["kind"] == Kind.OTHER:
                continue
            entry, image = (head, spool.add(readout)), row[list(COUNTERS)].item()
            key = image[-1:] if whole_positions else image[-5:]
            if row["kind"] == Kind.IMAGING and image in sent:
                raise InputError(
                    f"more readouts of slice {image[-1]} came after the one flagged as its last, so its "
                    "image is incomplete. Correct the flags or the header's limits, or give a file."
                )
            if row["kind"] == Kind.NOISE:
                noise.append(entry)
                continue
            waiting.setdefault(key, []).append(entry)
            if row["kind"] == Kind.CALIBRATION and not any(done[-1] == key[-1] for done in sent):
                references.setdefault(key[-1], []).append(entry)
            is_last = row["kind"] == Kind.IMAGING and any(map(readout.is_flag_set, _ENDS))
            if is_last and all(getattr(readout.idx, name) >= last for name, last in awaited.items()):
                yield from scan_of(key)
        for key in list(waiting):
            yield from scan_of(key)
    if not sent:
        raise InputError("the stream has no imaging readouts. Send the imaging scan.")


class ImageSender:
    def __init__(self, stream: BinaryIO) -> None:
        self._stream, self._serializer, self._count = stream, ProtocolSerializer(stream), 0

    def send(self, pixels: np.ndarray, origin: Origin, place: int, head: np.void, remark: str) -> None:
        """One real or complex image (row, column): that at `place` among the slices of `origin`.

        Clients file images by their counters, so each slice of a slab gets a number.
        """
        self._count += 1
        kind = ismrmrd.IMTYPE_COMPLEX if np.iscomplexobj(pixels) else ismrmrd.IMTYPE_MAGNITUDE
        fields = {"measurement_uid": int(head["measurement_uid"])}
        fields["acquisition_time_stamp"] = int(origin.time_stamps["acquisition"][place])
        for name in COUNTERS[-5:]:
            fields[name] = int(origin.counters[name][place] if name in origin.counters else head["idx"][name])
        depth = origin.slices_per_slab
        fields["slice"] = (fields["slice"] * depth + place % depth) % 2**16
        image = ismrmrd.Image.from_array(
            np.ascontiguousarray(pixels), image_type=kind, image_index=self._count % 2**16, **fields
        )
        if (geometry := origin.geometry) is not None:
            sizes = np.multiply(geometry.voxel_size, (*pixels.shape, 1))
            image.field_of_view = tuple(sizes[[1, 0, 2]])
            if geometry.directions is not None and geometry.corners is not None:
                directions = geometry.planes[place]
                to_centre = (np.array(pixels.shape) // 2 * geometry.voxel_size[:2]) @ directions[:2]
                image.position = tuple(geometry.corners[place] + to_centre)
                image.phase_dir, image.read_dir, image.slice_dir = map(tuple, directions)
        image.patient_table_position = tuple(head["patient_table_position"])
        image.physiology_time_stamp[0] = int(origin.time_stamps["trigger"][place])
        attributes = {"DataRole": "Image", "ImageComments": remark}
        attributes |= {keyword: str(value) for keyword, value in origin.sequence_at(place).items()}
        image.attribute_string = ismrmrd.Meta(attributes).serialize()
        self._serializer.serialize(image)
        self._stream.flush()

    def close(self) -> None:
        self._serializer.close()
