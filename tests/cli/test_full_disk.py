"""Whole processes, since the failures here are crashes and files that outlast one."""

import os
import subprocess
import sys

import pytest

from tests.io import builders as b

pytest.importorskip("resource")
LIMITED = """
import resource, sys
from jointdiff_jax.cli.main import main
for limit, target in zip(sys.argv[1].split(), sys.argv[2].split()):
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit), resource.RLIM_INFINITY))
    print(main(["recon", "scan.npy", "-o", target, "--method", "zero-filled", "--quiet", "--overwrite"]))
"""


def run(folder, limits, targets):
    b.write_npy(folder / "scan.npy", b.make_kspace(slices=4, rows=64, columns=48))
    (folder / "out").mkdir(exist_ok=True)
    words = [sys.executable, "-B", "-c", LIMITED, " ".join(map(str, limits)), " ".join(targets)]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    return subprocess.run(words, cwd=folder, env=environment, capture_output=True, text=True)


def test_a_full_disk_gives_an_error_and_leaves_nothing(tmp_path):
    cases = [(size, f"out/a.{kind}") for kind in ("h5", "nii", "cfl", "npy") for size in (300, 9000, 48_000)]
    cases.append((80_000, "out/a.cfl"))  # room for the staged result, but not for its export
    process = run(tmp_path, *zip(*cases, strict=True))
    assert (process.returncode, process.stdout.split()) == (0, ["1"] * len(cases)), process.stderr
    assert [line.count("Free some space") for line in process.stderr.splitlines()] == [1] * len(cases)
    assert not list((tmp_path / "out").iterdir())


def test_a_truncated_compilation_cache_heals_in_silence(tmp_path):
    assert run(tmp_path, [-1], ["out/a.h5"]).stdout == "0\n"
    largest = max((tmp_path / "cache").iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100])
    process = run(tmp_path, [-1], ["out/a.h5"])
    assert (process.stdout, process.stderr) == ("0\n", "")
    assert largest.stat().st_size > 1000


@pytest.mark.parametrize(
    ("action", "status"),
    [
        ("send(signal.SIGTERM)", 143),
        ("(weakref.finalize(set(), send, signal.SIGTERM), time.sleep(5))", 143),
        ("(weakref.finalize(set(), send, signal.SIGINT), time.sleep(5))", 130),
    ],
    ids=["plain", "SIGTERM in a callback", "Ctrl-C in a callback"],
)
def test_a_signal_leaves_no_part_of_a_result(action, status, tmp_path):
    b.write_npy(tmp_path / "scan.npy", b.make_kspace())
    program = (
        "import signal, time, weakref; from jointdiff_jax.io.output import staging;"
        "send = signal.raise_signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        f"staging.write_slices = lambda *_: {action};"
        "from jointdiff_jax.cli.main import main; exit(main())"
    )
    words = "recon", tmp_path / "scan.npy", "-o", tmp_path / "out.h5", "--method", "zero-filled"
    assert subprocess.run([sys.executable, "-c", program, *words]).returncode == status
    assert [path.name for path in tmp_path.iterdir()] == ["scan.npy"]


STUCK = """
import signal, threading
from jointdiff_jax.cli import main
from jointdiff_jax.io.output import staging
def stuck(*_):
    (never := threading.Thread(target=threading.Event().wait)).start()
    try:
        signal.raise_signal(signal.SIGTERM)
    finally:
        never.join()
staging.write_slices, main._PATIENCE = stuck, 1.0
exit(main.main())
"""


def test_sigterm_ends_a_process_whose_threads_are_stuck(tmp_path):
    scan = b.write_npy(tmp_path / "scan.npy", b.make_kspace())
    words = "recon", scan, "-o", tmp_path / "out.h5", "--method", "zero-filled"
    assert subprocess.run([sys.executable, "-c", STUCK, *words], timeout=60).returncode == 143
    assert [path.name for path in tmp_path.iterdir()] == ["scan.npy"]
