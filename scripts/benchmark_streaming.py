"""Time and peak memory of `jointdiff recon` on 20 and on 200 slices.

    python scripts/benchmark_streaming.py [--coils 8] [--size 256] [--stream] [--series and other flags]

Streaming holds if ten times the slices take at most 11 times as long and 1.3 times the memory.
The shorter scan runs once beforehand (with --series, one of two windows), so that compilation is not counted.
"""

import argparse
import os
import shutil
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import ismrmrd
import numpy as np

from jointdiff_jax.sampling.patterns import make_mask

SLICES = (20, 200)
MOST_TIME_RATIO, MOST_MEMORY_RATIO = 11, 1.3


def write_scan(path: Path, slices: int, coils: int, size: int) -> None:
    """A noisy disc under smooth coils, undersampled 4 times, in fastMRI's layout."""
    rng = np.random.default_rng(0)
    y, x = np.ogrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils
    images = (np.hypot(y, x) < 0.8) * np.exp((1 + 1j) * (y * np.cos(angles) + x * np.sin(angles)))
    clean = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2))
    mask = make_mask("cartesian4", (size, size))
    with h5py.File(path, "w") as file:
        kspace = file.create_dataset("kspace", (slices, *clean.shape), np.complex64)
        for number in range(slices):
            kspace[number] = mask * (clean + rng.normal(size=(*clean.shape, 2)) @ [0.02, 0.02j])


def write_stream(scan: Path, path: Path) -> None:
    """The same slices as ISMRMRD messages."""
    with h5py.File(scan) as file, path.open("wb") as stream, ismrmrd.ProtocolSerializer(stream) as sender:
        size = file["kspace"].shape[-1]
        space = f"<matrixSize><x>{size}</x><y>{size}</y><z>1</z></matrixSize>"
        xml = f"<ismrmrdHeader><encoding><encodedSpace>{space}</encodedSpace></encoding></ismrmrdHeader>"
        stream.write(struct.pack("<HI", 3, len(xml)) + xml.encode())
        for number, kspace in enumerate(file["kspace"]):
            for line in (lines := np.flatnonzero(kspace.any((0, 1)))):
                readout = ismrmrd.Acquisition.from_array(np.ascontiguousarray(kspace[..., line]))
                readout.idx.slice, readout.idx.kspace_encode_step_1 = number, line
                if line == lines[-1]:
                    readout.set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
                sender.serialize(readout)


def measure(command: list[str], source: Path) -> tuple[float, float]:
    """Seconds and peak resident megabytes of one process."""
    start = time.perf_counter()
    with (
        source.open("rb") as stream,
        subprocess.Popen(command, stdin=stream, stdout=subprocess.DEVNULL) as process,
    ):
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("recon failed")
    return time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--coils", type=int, default=8)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--stream", action="store_true", help="send it as an ISMRMRD stream")
    args, flags = parser.parse_known_args()
    program = shutil.which("jointdiff", path=Path(sys.executable).parent) or "jointdiff"
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        scan, result = Path(folder, "scan.h5"), Path(folder, "result.h5")
        stream = Path(folder, "stream") if args.stream else scan
        ends = ["-", "-o", "-"] if args.stream else [str(scan), "-o", str(result), "--overwrite"]
        for number, slices in enumerate((2 * SLICES[0] if "--series" in flags else SLICES[0], *SLICES)):
            write_scan(scan, slices, args.coils, args.size)
            if args.stream:
                write_stream(scan, stream)
            cost = measure([program, "recon", *ends, "--quiet", *flags], stream)
            if number:
                rows.append(cost)
                print(f"{slices:4} slices: {cost[0]:7.1f} s, {cost[1]:6.0f} MB")
    time_ratio, memory_ratio = np.divide(rows[1], rows[0])
    print(f"time grows {time_ratio:.2f} times, peak memory {memory_ratio:.2f} times")
    return int(time_ratio > MOST_TIME_RATIO or memory_ratio > MOST_MEMORY_RATIO)


if __name__ == "__main__":
    sys.exit(main())
