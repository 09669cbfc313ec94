"""Time and peak memory of `jointdiff recon` on a short scan and on a long one.

    python -m scripts.speed.streaming [--coils 8] [--size 256] [--stream | --epi | --volume] [FLAG ...]

Streaming holds if the long scan takes at most 1.1 times as long for each slice, and 1.3 times the memory.
A short scan runs once beforehand, so that compilation is not counted.
"""

import argparse
import shutil
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import ismrmrd
import numpy as np

from jointdiff_jax.sampling.patterns import make_mask
from scripts.bart_runner import require_tools, run_process

MOST_TIME_RATIO, MOST_MEMORY_RATIO = 1.1, 1.3


def noisy_discs(count: int, coils: int, size: int) -> Iterator[np.ndarray]:
    """The k-space (coil, row, column) of a disc under smooth coils."""
    rng = np.random.default_rng(0)
    y, x = np.ogrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    images = (np.hypot(y, x) < 0.8) * np.exp((1 + 1j) * (y * np.cos(angles) + x * np.sin(angles)))
    clean = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2))
    return (clean + rng.normal(size=(*clean.shape, 2)) @ [0.02, 0.02j] for _ in range(count))


def write_scan(path: Path, slices: int, coils: int, size: int) -> None:
    """Undersampled 4 times, in fastMRI's layout."""
    mask = make_mask("cartesian4", (size, size))
    with h5py.File(path, "w") as file:
        kspace = file.create_dataset("kspace", (slices, coils, size, size), np.complex64)
        for number, full in enumerate(noisy_discs(slices, coils, size)):
            kspace[number] = mask * full


def write_volume(path: Path, slices: int, coils: int, size: int) -> None:
    """A 3D scan as (coil, readout, row, column), with a sixth fewer columns than rows."""
    columns = slice(size // 12, size - size // 12)
    mask = make_mask("gaussian8", (size, columns.stop - columns.start))
    planes = [np.complex64(mask * full[..., columns]) for full in noisy_discs(slices, coils, size)]
    with h5py.File(path, "w") as file:
        kspace = file.create_dataset("kspace", (coils, slices, *mask.shape), np.complex64)
        for coil in range(coils):
            stack = np.fft.ifftshift([plane[coil] for plane in planes], 0)
            kspace[coil] = np.fft.fftshift(np.fft.fft(stack, axis=0, norm="ortho"), 0)


def header(size: int) -> str:
    space = f"<matrixSize><x>{size}</x><y>{size}</y><z>1</z></matrixSize>"
    return f"<ismrmrdHeader><encoding><encodedSpace>{space}</encodedSpace></encoding></ismrmrdHeader>"


def write_epi(path: Path, repetitions: int, coils: int, size: int) -> None:
    """Single shots in an ISMRMRD file, with a ghost that only the data show."""
    path.unlink(missing_ok=True)
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(header(size))
        for number, kspace in enumerate(noisy_discs(repetitions, coils, size)):
            for line, samples in enumerate(kspace.transpose(2, 0, 1)):
                samples = samples[:, ::-1] * np.exp(0.5j) if line % 2 else samples
                readout = ismrmrd.Acquisition.from_array(np.ascontiguousarray(samples, np.complex64))
                readout.idx.repetition, readout.idx.kspace_encode_step_1 = number, line
                readout.center_sample = size // 2
                if line % 2:
                    readout.set_flag(ismrmrd.ACQ_IS_REVERSE)
                file.append_acquisition(readout)


def write_stream(scan: Path, path: Path) -> None:
    """The same slices as ISMRMRD messages."""
    with h5py.File(scan) as file, path.open("wb") as stream, ismrmrd.ProtocolSerializer(stream) as sender:
        xml = header(file["kspace"].shape[-1])
        stream.write(struct.pack("<HI", 3, len(xml)) + xml.encode())
        for number, kspace in enumerate(file["kspace"]):
            for line in (lines := np.flatnonzero(kspace.any((0, 1)))):
                readout = ismrmrd.Acquisition.from_array(np.ascontiguousarray(kspace[..., line]))
                readout.idx.slice, readout.idx.kspace_encode_step_1 = number, line
                if line == lines[-1]:
                    readout.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
                sender.serialize(readout)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--coils", type=int, default=8)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--lengths", type=int, nargs=2, default=(20, 200), help="in slices or frames")
    parser.add_argument("--stream", action="store_true", help="send it as an ISMRMRD stream")
    parser.add_argument("--epi", action="store_true", help="make it an EPI series")
    parser.add_argument("--volume", action="store_true", help="make it a 3D scan")
    args, flags = parser.parse_known_args()
    require_tools(["time"])
    write = write_epi if args.epi else write_volume if args.volume else write_scan
    flags += ["--axes", "coil,readout,row,column"] * args.volume
    program = shutil.which("jointdiff", path=Path(sys.executable).parent) or "jointdiff"
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        scan, result = Path(folder, "scan.h5"), Path(folder, "result.h5")
        stream = Path(folder, "stream") if args.stream else scan
        ends = ["-", "-o", "-"] if args.stream else [str(scan), "-o", str(result), "--overwrite"]
        first = 60 if args.epi or "--series" in flags else args.lengths[0]
        for number, slices in enumerate((first, *args.lengths)):
            write(scan, slices, args.coils, args.size)
            if args.stream:
                write_stream(scan, stream)
            with stream.open("rb") as source:
                cost = run_process([program, "recon", *ends, "--quiet", *flags], stdin=source)
            if number:
                rows.append(cost)
                print(f"{slices:4} slices: {cost[0]:7.1f} s, {cost[1]:6.0f} MB")
    time_ratio, memory_ratio = np.divide(rows[1], rows[0])
    print(f"time grows {time_ratio:.2f} times, peak memory {memory_ratio:.2f} times")
    longer = args.lengths[1] / args.lengths[0]
    return int(time_ratio > MOST_TIME_RATIO * longer or memory_ratio > MOST_MEMORY_RATIO)


if __name__ == "__main__":
    sys.exit(main())
