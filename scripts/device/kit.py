"""All that a bare machine with JAX must be brought, besides this repository.

    python -m scripts.device.kit pack DATA KIT       # DATA has magnitude/, kspace/ and body/
    python -m scripts.device.kit unpack KIT FOLDER   # there; it gives FOLDER/site and FOLDER/images

A kit holds the wheels that such a machine lacks, the training images as JPEG 2000, three real scans, and
what this machine's CPU makes of those. Packing again renews only the last. A kit is as private as DATA.
"""

import argparse
import io
import subprocess
import sys
import zipfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from PIL import Image

ROOT = Path(__file__).parents[2]
PACKAGES = ("ml-collections", "platformdirs", "sigpy", "pywavelets", "fastmri")  # the last three for peers
_DECIBELS, _WHITE = 47, 2**16 - 1
_MOST_MIB = 60


def _fetch_wheels(folder: Path, python: str) -> None:
    platforms = [f"--platform=manylinux_2_{glibc}_x86_64" for glibc in (17, 27, 28)]
    options = ["--quiet", "--no-deps", "--only-binary=:all:", f"--python-version={python}", *platforms]
    subprocess.run([sys.executable, "-m", "pip", "download", *options, "-d", folder, *PACKAGES], check=True)


def _encoded(path: Path) -> list[bytes]:
    from jointdiff_jax.training.config import default_config
    from jointdiff_jax.training.data.readers import read_images

    streams = []
    for image in read_images(path, default_config().data)[0]:
        picture = Image.fromarray(np.rint(image.astype(float) * _WHITE).astype(np.uint16))
        options = {"irreversible": True, "quality_mode": "dB", "quality_layers": [_DECIBELS]}
        picture.save(stream := io.BytesIO(), "JPEG2000", **options)
        streams.append(stream.getvalue())
    return streams


def _pack_images(source: Path, target: Path) -> None:
    from jointdiff_jax.atomic import atomic_path
    from jointdiff_jax.training.data.catalogue import find_files

    files = find_files(source)
    with atomic_path(target) as path, zipfile.ZipFile(path, "w") as archive, ProcessPoolExecutor() as pool:
        for name, streams in zip(files, pool.map(_encoded, files.values()), strict=True):
            for number, stream in enumerate(streams):
                archive.writestr(f"{name}/{number}.jp2", stream)


def pack(data: Path, kit: Path, python: str) -> None:
    kit.mkdir(parents=True, exist_ok=True)
    (kit / ".gitignore").write_text("*\n")
    if not (kit / "wheels").exists():
        _fetch_wheels(kit / "wheels", python)
    if not (kit / "images.zip").exists():
        _pack_images(data / "magnitude", kit / "images.zip")
    from scripts.device.agreement import record

    record(data, kit)
    tracked = subprocess.run(["git", "ls-files", "-z"], cwd=ROOT, capture_output=True, text=True).stdout
    files = [*kit.rglob("*"), *(ROOT / name for name in tracked.split("\0"))]
    size = sum(path.stat().st_size for path in files if path.is_file()) / 2**20
    print(f"{kit} and the repository take {size:.1f} MiB")
    if size > _MOST_MIB:
        sys.exit(f"That is more than {_MOST_MIB} MiB. Pack fewer images.")


def _decode(archive_path: Path, entries: list[str], target: Path) -> None:
    """Slices of one shape share a file, whose name keeps that of their source, and so their subject."""
    stacks = defaultdict(list)
    with zipfile.ZipFile(archive_path) as archive:
        for entry in entries:
            image = np.asarray(Image.open(io.BytesIO(archive.read(entry))))
            stacks[image.shape].append(image)
    target.parent.mkdir(parents=True, exist_ok=True)
    for number, stack in enumerate(stacks.values()):
        np.savez(f"{target}.{number}.npz", images=stack)


def unpack(kit: Path, folder: Path) -> None:
    for wheel in (kit / "wheels").glob("*.whl"):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder / "site")
    sources = defaultdict(list)
    with zipfile.ZipFile(kit / "images.zip") as archive:
        for entry in archive.namelist():
            sources[folder / "images" / Path(entry).parent].append(entry)
    with ProcessPoolExecutor() as pool:
        list(pool.map(_decode, [kit / "images.zip"] * len(sources), sources.values(), sources))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=("pack", "unpack"))
    parser.add_argument("source", type=Path)
    parser.add_argument("target", type=Path)
    parser.add_argument("--python", default="3.12", help="the version on the other machine")
    args = parser.parse_args()
    if args.action == "pack":
        pack(args.source, args.target, args.python)
    else:
        unpack(args.source, args.target)


if __name__ == "__main__":
    main()
