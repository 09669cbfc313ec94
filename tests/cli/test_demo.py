import re

import pytest
from PIL import Image

from jointdiff_jax import open_scan
from jointdiff_jax.cli.main import main
from tests.reference import assert_above

pytestmark = pytest.mark.usefixtures("full_compilation")


def test_the_demo_says_it_is_simulated_and_improves_the_image(tmp_path, capsys):
    assert main(["demo", "-o", str(tmp_path / "new")]) == 0
    printed = capsys.readouterr().out
    before, after = map(float, re.findall(r"PSNR ([\d.]+) dB", printed))
    assert "simulated" in printed
    assert_above(after - before, 13.9)
    with Image.open(tmp_path / "new" / "demo.png") as picture:
        assert picture.width > 2 * picture.height


def test_it_leaves_scans_to_practise_on_and_keeps_the_users_own(tmp_path):
    assert main(["demo", "-o", str(tmp_path)]) == 0
    for name, measured in (("scan.h5", 0.25), ("full.h5", 1)):
        with open_scan(tmp_path / name) as scan:
            assert scan.shape == (1, 8, 256, 256) and (scan.read() != 0).mean() == measured
    (tmp_path / "scan.h5").write_text("mine")
    assert main(["demo", "-o", str(tmp_path)]) == 0
    assert (tmp_path / "scan.h5").read_text() == "mine"
