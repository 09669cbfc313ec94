"""The package as a whole: what an import gives, what a type checker sees, and which way imports point."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "jointdiff_jax"
MAY_IMPORT = {
    "physics": "",
    "sampling": "physics",
    "prior": "",
    "varnet": "physics",
    "samplers": "physics prior varnet",
    "io": "physics sampling",
    "pipeline": "physics sampling prior varnet samplers io",
    "training": "physics sampling prior varnet samplers io pipeline",
    "evaluation": "physics sampling prior varnet samplers io pipeline",
}


def python(*words):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, cwd=PACKAGE.parent)


def test_a_plain_import_is_light_and_reaches_the_documented_modules():
    process = python(
        "-c",
        "import io, sys, jointdiff_jax as jd; assert 'jax' not in sys.modules;"
        "jd.io.open_scan, jd.training.config.default_config, jd.samplers.paper.PRESETS;"
        "from jointdiff_jax import *; reconstruct, io.BytesIO",
    )
    assert (process.returncode, process.stderr) == (0, "")


def test_a_type_checker_sees_real_types(tmp_path):
    program = "import jointdiff_jax as jd\njd.reconstruct([1j], stepz=1).imag\njd.io.open_scan('a').coil"
    (tmp_path / "program.py").write_text(program)
    printed = python("-m", "mypy", tmp_path / "program.py").stdout
    for complaint in ('argument "stepz"', '"Reconstruction" has no attribute', '"Scan" has no attribute'):
        assert complaint in printed
    assert (PACKAGE / "py.typed").exists()


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_one_way(folder):
    text = "".join(path.read_text(encoding="utf-8") for path in (PACKAGE / folder).rglob("*.py"))
    imported = set(re.findall(r"from jointdiff_jax\.(\w+)", text)) & {*MAY_IMPORT, "cli"}
    assert imported <= {folder, *MAY_IMPORT[folder].split()}
