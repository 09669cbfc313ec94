"""The script on stand-in files: no fastMRI file may be passed on."""

import runpy
from pathlib import Path

import pytest

from jointdiff_jax.evaluation import espirit
from jointdiff_jax.io.settings_file import Tuned, write_settings
from jointdiff_jax.samplers.paper import PRESETS
from tests.evaluation.builders import gaussian_prior, read_rows, use_as_any_prior, write_scan

ROOT = Path(__file__).parents[2]
CONFIG = runpy.run_path(str(ROOT / "configs" / "table2.py"))["get_config"]()


@pytest.fixture
def script(monkeypatch):
    use_as_any_prior(monkeypatch, gaussian_prior)
    monkeypatch.setattr(espirit, "implementations", lambda: ["own"])
    main = runpy.run_path(str(ROOT / "scripts" / "reproduce_table2.py"))["main"]
    return lambda *words: main([str(word) for word in words])


def test_the_config_has_the_papers_distinct_files_and_every_preset():
    splits = [files for split in (CONFIG.test_files, CONFIG.validation_files) for files in split.values()]
    assert list(map(len, splits)) == [15, 15, 3, 3] and len(set().union(*splits)) == 36
    assert {f"{row}-{c.lower()}" for row in CONFIG.preset_rows.values() for c in CONFIG.test_files} == {
        *PRESETS
    }


def test_missing_files_are_named(script, tmp_path, capsys):
    write_scan(tmp_path / "file1002187.h5")
    assert script(tmp_path, "-o", tmp_path / "out") == 1
    message = capsys.readouterr().err
    assert "35 of" in message and "file1001365.h5" in message and "file1002187.h5" not in message
    assert not (tmp_path / "out").exists()


@pytest.mark.filterwarnings("ignore:.*(doubtful|presets belong|with a spline)")
def test_it_prints_published_figures_beside_measured_ones(script, tmp_path, capsys):
    for seed, name in enumerate(("file1000593.h5", "file1001365.h5", "file1002187.h5")):
        write_scan(tmp_path / name, slices=3, seed=seed, crop=(20, 20))
    out = tmp_path / "out"
    write_settings(tmp_path / "tuned.json", Tuned("paper", {"mu_end": 0.123}))
    flags = ["--methods", "zero-filled,paper", "--steps", 3, f"--config=radial-pd={tmp_path / 'tuned.json'}"]
    assert script(tmp_path, "-o", out, "--allow-missing", *flags) == 0
    printed = capsys.readouterr().out
    rows = [row for row in read_rows(out / "PDFS" / "metrics.csv") if row["pattern"] == "swapped4"]
    assert [(row["method"], row["slices"]) for row in rows] == [
        (method, "1") for method in ("zero-filled", "paper", "paper+spline")
    ]
    line = [line for line in printed.splitlines() if "swapped4" in line][-1]
    expected = ["28.65", "30.88", "29.68", "32.88", *(f"{float(row['psnr']):.2f}" for row in rows)]
    assert line.replace("|", " ").split()[1:] == expected and "1 of 15 files" in printed
    swapped_pdfs = "lambda_start = 0.8, lambda_end = 0.3, mu_start = 1e-06, mu_end = 10.0"
    assert swapped_pdfs in (out / "PDFS" / "report.html").read_text()
    assert swapped_pdfs not in (out / "PD" / "report.html").read_text()

    assert [(out / name / "report.html").read_text().count("mu_end = 0.123") for name in ("PD", "PDFS")] == [
        1,
        0,
    ]


def test_our_default_keeps_the_bundled_prior(tmp_path, monkeypatch):
    loaded, names = [], runpy.run_path(str(ROOT / "scripts" / "reproduce_table2.py"))
    monkeypatch.setattr(
        "jointdiff_jax.pipeline.options.load_prior", lambda path: loaded.append(path) or gaussian_prior()
    )
    args = names["parse"]([str(tmp_path), "-o", "out", "--prior", "knee.npz", "--methods", "fast,paper"])
    names["run_contrast"](args, CONFIG, "PD")
    assert loaded == [None, Path("knee.npz")]
