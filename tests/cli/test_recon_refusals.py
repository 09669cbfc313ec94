"""Bad input gives one line with its cause, a failing status, and no change on disk."""

import h5py
import numpy as np
import pytest

from tests.cli.running import alter_reconstruct, recon, stored
from tests.io import builders as b

STACK = b.make_kspace(slices=3)


@pytest.fixture
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return b.write_h5(tmp_path / "scan.h5", kspace=STACK)


@pytest.fixture
def refused(tmp_path, capsys):
    def contents():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    def check(cause, source, *flags, target="out.h5", status=1):
        before = contents()
        assert recon(source, tmp_path / target, "--quiet", *flags) == status
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line
        assert contents() == before

    return check


def with_bytes(path, content):
    path.write_bytes(content)
    return path


def with_last_value(value):
    kspace = STACK.copy()
    kspace[-1, -1, -1, -1] = value
    return kspace


def lone_header(path):
    b.write_cfl(path, STACK).unlink()
    return path.with_suffix(".hdr")


def lone_data(path):
    b.write_cfl(path, STACK).with_suffix(".hdr").unlink()
    return path.with_suffix(".cfl")


def terabyte_bart(path):
    b.write_cfl(path, STACK)
    return with_bytes(path.with_suffix(".hdr"), b"# Dimensions\n4096 4096 128 64\n")


def terabyte_npy(path):
    with path.open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (4096, 32, 1024, 1024)}
        np.lib.format.write_array_header_1_0(file, header)
    return path


def terabyte_h5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("kspace", (4096, 32, 1024, 1024), np.complex64, chunks=True)
    return path


OBJECTS = np.array([{"kspace": 1}], object)
BAD_FILES = {
    "missing": ("no such file", lambda path: path),
    "empty": ("empty", lambda path: with_bytes(path, b"")),
    "foreign": ("not a known", lambda path: with_bytes(path, b"%PDF-1.7" * 50)),
    "truncated": (
        "truncated",
        lambda path: with_bytes(path, b.write_h5(path, kspace=STACK).read_bytes()[:9000]),
    ),
    "NaN": ("slice 2 holds NaN", lambda path: b.write_npy(path, with_last_value(np.nan))),
    "infinity": ("infinity", lambda path: b.write_h5(path, kspace=with_last_value(np.inf))),
    "zeros": ("all zeros", lambda path: b.write_npy(path, 0 * STACK)),
    "real": ("real-valued", lambda path: b.write_npy(path, abs(STACK))),
    "real, stored as complex": ("real-valued", lambda path: b.write_npy(path, abs(STACK) + 0j)),
    "no .cfl": ("bad.cfl is missing", lone_header),
    "no .hdr": ("bad.hdr", lone_data),
    "terabyte BART": ("declares", terabyte_bart),
    "terabyte NumPy": ("declares", terabyte_npy),
    "terabyte HDF5": ("declares", terabyte_h5),
    "objects": ("never unpickled", lambda path: b.write_npy(path, OBJECTS)),
    "objects in .npz": ("never unpickled", lambda path: b.write_npz(path, kspace=OBJECTS)),
    "text": ("no numbers", lambda path: b.write_npy(path, np.array(["kspace"]))),
    "too many coils": ("limits", lambda path: b.write_h5(path, kspace=np.full((1, 300, 8, 8), 1j))),
    "a result": ("Give the raw file", lambda path: b.write_h5(path, reconstruction=b.rss(STACK))),
}


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_files(tmp_path, refused, name):
    cause, write = BAD_FILES[name]
    refused(cause, write(tmp_path / "bad"))


@pytest.mark.parametrize(
    ("cause", "mask"),
    [("shape", np.ones((24, 32))), ("empty", np.zeros((32, 24))), ("0 and 1", np.full(24, 0.5))],
)
def test_bad_masks(scan, tmp_path, refused, cause, mask):
    refused(cause, scan, "--mask", b.write_npy(tmp_path / "mask.npy", mask))


@pytest.mark.parametrize(
    ("cause", "flags"),
    [
        ("neither a file nor a pattern", "--mask hexagon4"),
        ("centre alone", "--mask cartesian8_acl50"),
        ("0 to 2", "--slices 3"),
        ("--samples", "--samples 0"),
        ("NAME=VALUE", "--set steps"),
        ("nonsense", "--set nonsense=1"),
        ("--trajectory", "--matrix 64"),
        ("not a prior", "--prior scan.h5"),
        ("missing.json", "--config missing.json"),
    ],
)
def test_bad_flags(scan, refused, cause, flags):
    refused(cause, scan, *flags.split())


@pytest.mark.parametrize(("cause", "target"), [("suffix", "out.jpg"), ("cannot write", "scan.h5/out.h5")])
def test_a_bad_output_is_found_before_the_input_is_read(scan, refused, cause, target):
    refused(cause, "missing.h5", target=target)


def test_a_result_is_replaced_only_on_request(scan, tmp_path, refused):
    target = with_bytes(tmp_path / "out.h5", b"precious")
    refused("--overwrite", scan)
    assert recon(scan, target, "--overwrite") == 0
    assert len(stored(target)) == 3


def test_inputs_are_never_replaced(scan, tmp_path, refused):
    (tmp_path / "link.h5").symlink_to(scan)
    b.write_cfl(tmp_path / "pair", STACK[0].T[None])
    b.write_npy(tmp_path / "mask.npy", np.ones(24))
    refused("never replaced", scan, "--overwrite", target="scan.h5")
    refused("never replaced", "link.h5", "--overwrite", target="scan.h5")
    refused("never replaced", "pair", "--overwrite", target="pair.cfl")
    refused("never replaced", scan, "--overwrite", "--mask", "mask.npy", target="mask.npy")


@pytest.mark.parametrize(
    ("cause", "error", "status"),
    [
        ("interrupted", KeyboardInterrupt(), 130),
        ("out of memory", MemoryError(), 1),
        ("out of memory", RuntimeError("RESOURCE_EXHAUSTED: while allocating"), 1),
        ("No space left", OSError(28, "No space left on device"), 1),
    ],
)
def test_a_failure_midway_keeps_the_old_result(scan, tmp_path, refused, monkeypatch, cause, error, status):
    def fail(_result):
        raise error

    with_bytes(tmp_path / "out.h5", b"precious")
    alter_reconstruct(monkeypatch, fail)
    refused(cause, scan, "--overwrite", status=status)


def test_a_newer_prior(scan, tmp_path, refused):
    prior = b.write_npz(tmp_path / "prior.npz", jointdiff_prior=np.array('{"format_version": 999}'))
    refused("newer", scan, "--prior", prior)
