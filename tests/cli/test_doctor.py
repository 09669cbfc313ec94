import getpass
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jointdiff_jax.cli import doctor
from tests.cli.running import stored
from tests.evaluation.builders import run, write_scan

pytestmark = pytest.mark.usefixtures("full_compilation")


def test_it_passes_here_and_fails_on_a_wrong_image(capsys, monkeypatch):
    assert run("doctor") == 0
    printed = capsys.readouterr().out
    assert f"jax {jax.__version__}" in printed and "  ok: " in printed
    assert str(Path.home()) not in printed and f"/{getpass.getuser()}" not in printed
    monkeypatch.setattr(doctor, "_psnr_and_seconds", lambda _: (doctor.EXPECTED_DB - 0.2, 1, 1))
    assert run("doctor") == 1 and "do not trust" in capsys.readouterr().out


def test_it_blames_the_driver_only_if_an_accelerator_was_wanted(capsys, monkeypatch):
    plugin = SimpleNamespace(name="jax_cuda12_plugin", version="1")
    monkeypatch.setattr(doctor.importlib.metadata, "distributions", lambda: [plugin])
    monkeypatch.setattr(doctor, "_check", lambda backend: backend == "cpu" or None)
    for platforms, status in (("cpu", 0), (None, 1)):
        monkeypatch.setattr(doctor, "jax", with_config(jax_platforms=platforms))
        assert run("doctor") == status and ("driver" in capsys.readouterr().out) == bool(status)


def test_a_cache_that_does_not_exist_yet_is_writable_if_it_can_be_made(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for folder, word in (("new/cache", ", writable"), ("file/cache", ", NOT writable")):
        monkeypatch.setattr(doctor, "jax", with_config(jax_compilation_cache_dir=str(tmp_path / folder)))
        assert doctor._cache().endswith(word)


def with_config(**values):
    return SimpleNamespace(config=SimpleNamespace(values=jax.config.values | values))


def test_a_second_process_traces_no_sampler_and_mends_a_damaged_store(tmp_path):
    scan = write_scan(tmp_path / "scan.h5", slices=2)
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_NUM_CPU_DEVICES": "2",
    }
    program = (
        "from jointdiff_jax.samplers import tv; {}; from jointdiff_jax.cli.main import main; exit(main())"
    )

    def image(prelude="pass"):
        words = [
            "recon",
            scan,
            "-o",
            tmp_path / "out.h5",
            "--overwrite",
            "--method",
            "tv",
            "--mask",
            "cartesian2_acl20",
        ]
        subprocess.run([sys.executable, "-c", program.format(prelude), *words], env=environment, check=True)
        return stored(tmp_path / "out.h5")

    first = image()
    np.testing.assert_array_equal(image("del tv.smooth_coils, tv.Estimate"), first)
    for path in (tmp_path / "cache/lowered").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    np.testing.assert_array_equal(image(), first)
