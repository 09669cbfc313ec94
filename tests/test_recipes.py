"""The recipes of the page for users of BART and SigPy."""

import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

from jointdiff_jax import load_result, psnr
from jointdiff_jax.cli.main import main
from jointdiff_jax.io.containers.bart import read_planes
from scripts.peers import bart
from tests.io import builders as b
from tests.pipeline import test_models as models
from tests.reference import assert_above, regular_lines, rss_image, small_scan

PAGE = (Path(__file__).parents[1] / "docs/bart.md").read_text(encoding="utf-8")
FULL = small_scan()[:, 1:]  # BART's maps do not fit its images at odd sizes


@pytest.fixture(autouse=True)
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, kspace in (("full", FULL), ("kspace", FULL * regular_lines(60, 2, 24))):
        b.write_cfl(tmp_path / name, kspace.transpose(1, 2, 0)[:, :, None])
        np.save(name, kspace.astype(np.complex64))


@pytest.mark.skipif(not bart.has_bart(), reason="BART is not installed")
def test_those_for_bart():
    printed, on_bart_axes = {}, (lambda kspace: kspace.transpose(2, 3, 1, 0)[:, :, None])
    for name, values in {
        "sms": on_bart_axes(models.MULTIBAND["kspace"][None]),
        "singles": on_bart_axes(models.MULTIBAND["calibration"])[..., *[None] * 9, :],
        "epi": on_bart_axes(b.fft(models.HEAD * models.coils())[None]),
        "hertz": 0 * models.FIELD,
        "seconds": 1e-3 * np.arange(models.SIDE)[None],
        "frames": on_bart_axes(b.fft(models.FRAMES[:, None] * models.coils()))[..., None, :],
        "basis": models.BASIS.reshape(1, 1, 1, 1, 1, 12, 2),
    }.items():
        b.write_cfl(Path(name), values)
    for tool, *words in map(shlex.split, "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.S)).splitlines()):
        if tool == "jointdiff":
            assert main(words) == 0
        else:
            printed[words[0]] = subprocess.run([tool, *words], check=True, capture_output=True).stdout
    assert_above(-20 * np.log10(float(printed["nrmse"])), 42.5)
    assert_above(psnr(np.linalg.norm(read_planes(Path("pics_image")), axis=0), rss_image(FULL)), 46)
    assert_above(psnr(load_result("given.h5").image[0], rss_image(FULL)), 51.2)
    for name, truth in (
        ("bands", models.BANDS),
        ("unwarped", models.HEAD[None]),
        ("frames", abs(models.FRAMES)),
    ):
        assert_above(psnr(load_result(f"{name}.h5").image, truth), 28)


def test_that_for_sigpy():
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", PAGE, re.S)), names)
    for score, floor in zip(names["scores"], (51.6, 49.8, 42.8), strict=True):
        assert_above(score, floor)
