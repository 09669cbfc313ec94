import re

import pytest
from PIL import Image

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
