"""The script that checks a device: its jobs exist, and one that fails or hangs costs no other."""

import argparse
import importlib
import zipfile

import numpy as np

from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.readers import read_images
from scripts.device import check, kit
from scripts.device.jobs import JOBS
from tests.training.builders import blob


def test_every_job_names_a_function():
    for module, function, *_ in JOBS.values():
        assert f"\ndef {function}(turns" in (kit.ROOT / f"scripts/device/{module}.py").read_text()
    for module in ("agreement", "speed"):  # the others configure JAX for their process
        importlib.import_module(f"scripts.device.{module}")


def test_a_job_that_fails_or_is_out_of_time_is_reported_beside_the_others(tmp_path):
    rows = {"good": {"slices": 4, "ms a slice": "1.5"}}
    for name, limit in (("right-lines", 200), ("right-paper", 0.01)):
        rows[name] = check.run_job(
            name, argparse.Namespace(kit=tmp_path, output=tmp_path, limit=limit), tmp_path
        )
    text = check.report(rows)
    assert "| good | 4 | 1.5 |" in text and "FAILED right-paper: out of time" in text
    assert "FAILED right-lines: FileNotFoundError" in text


def test_images_come_out_of_a_kit_as_they_went_in(tmp_path):
    images = [blob(n, (65, 48)) * np.random.default_rng(n).uniform(0.8, 1, (65, 48)) for n in range(3)]
    np.save(tmp_path / "patient7.npy", images)
    with zipfile.ZipFile(tmp_path / "images.zip", "w") as archive:
        for number, stream in enumerate(kit._encoded(tmp_path / "patient7.npy")):
            archive.writestr(f"heads/patient7.npy/{number}.jp2", stream)
    kit._decode(tmp_path / "images.zip", archive.namelist(), tmp_path / "heads/patient7.npy")
    (path,) = (tmp_path / "heads").glob("patient7*.npz")
    errors = np.array(read_images(path, default_config().data)[0], float) - [x / x.max() for x in images]
    assert np.sqrt(np.mean(errors**2)) < 10 ** (-42 / 20)
