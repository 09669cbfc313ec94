import re
import shutil
from html.parser import HTMLParser

import h5py
import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

from jointdiff_jax import CartesianFourier, TvSettings, measure, reconstruct, sample_tv
from jointdiff_jax.evaluation import solver
from jointdiff_jax.evaluation.spline import read_correction
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.settings_file import Tuned, write_settings
from jointdiff_jax.metrics import psnr
from jointdiff_jax.sampling.patterns import make_mask
from tests.evaluation.builders import (
    SHAPE,
    gaussian_prior,
    phantom,
    read_rows,
    run,
    smooth_maps,
    use_as_any_prior,
    write_scan,
)
from tests.io.builders import ifft, rss, write_h5, write_npy
from tests.reference import assert_above

PATTERN = "cartesian3_acl25"


def evaluate(scans, out, *flags, methods="zero-filled", patterns=PATTERN):
    return run("evaluate", scans, "-o", out, "--methods", methods, "--patterns", patterns, *flags)


def psnrs(out):
    return {row["method"]: float(row["psnr"]) for row in read_rows(out / "metrics.csv")}


@pytest.fixture
def scan(tmp_path):
    return write_scan(tmp_path / "scans" / "a.h5", slices=2)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def calls(monkeypatch):
    """The (k-space, options) of each reconstruction, leaving out the single steps that compile."""
    seen = []

    def recording(kspace, **options):
        if options.get("steps") != 1:
            seen.append((kspace, options))
        return reconstruct(kspace, **options)

    monkeypatch.setattr(solver, "reconstruct", recording)
    return seen


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_scores_are_those_of_the_cropped_zero_filled_image(tmp_path, out, calls, capsys):
    assert evaluate(write_scan(tmp_path / "a.h5", slices=2, crop=(20, 20)), out, "--seed", 3) == 0
    kspace, mask = phantom(2), make_mask(PATTERN, SHAPE, seed=3)
    reference, image = (rss(data)[:, 10:30, 8:28] for data in (kspace, kspace * mask))
    per_slice = [
        peak_signal_noise_ratio(a, b, data_range=a.max()) for a, b in zip(reference, image, strict=True)
    ]
    (row,) = read_rows(out / "metrics.csv")
    assert (row["scan"], row["pattern"], row["slices"], row["acceleration"]) == ("a", PATTERN, "2", "3.0")
    assert float(row["psnr"]) == pytest.approx(np.mean(per_slice), abs=1e-3)
    volume = peak_signal_noise_ratio(reference, image, data_range=reference.max())
    assert float(row["fastmri_psnr"]) == pytest.approx(volume, abs=1e-3)
    assert [len(given) for given, _ in calls] == [2] and not calls[0][0][:, :, ~mask].any()
    printed = capsys.readouterr().out
    assert f"{np.mean(per_slice):.2f}" in printed and (out / "summary.md").read_text() in printed


def test_it_resumes_after_an_interruption_and_repairs_damage(scan, out, calls, monkeypatch):
    recording = solver.reconstruct
    monkeypatch.setattr("jointdiff_jax.evaluation.cases.slices_per_chunk", lambda *_: 1)

    def interrupted(kspace, **options):
        if calls:
            raise KeyboardInterrupt
        return recording(kspace, **options)

    with monkeypatch.context() as patch:
        patch.setattr(solver, "reconstruct", interrupted)
        assert evaluate(scan, out) == 130
    assert evaluate(scan, out) == 0 and len(calls) == 2
    first = (out / "metrics.csv").read_text()
    assert evaluate(scan, out) == 0 and len(calls) == 2 and (out / "metrics.csv").read_text() == first
    damaged = next((out / "finished-slices").iterdir())
    damaged.write_bytes(damaged.read_bytes()[:200])
    assert evaluate(scan, out) == 0 and len(calls) == 3


def test_changed_data_settings_seeds_or_priors_are_not_resumed(scan, out, calls, tmp_path, monkeypatch):
    prior = gaussian_prior()
    use_as_any_prior(monkeypatch, lambda: prior)

    def is_computed(*flags):
        calls.clear()
        flags = ("--central", 1, "--steps", 2, "--pictured", 0, *flags)
        assert evaluate(scan, out, *flags, methods="paper", patterns="swapped3") == 0
        return bool(calls)

    write_settings(tmp_path / "tuned.json", Tuned("paper", {"mu_end": 0.123}))
    assert is_computed() and not is_computed()
    assert is_computed("--seed", 1) and is_computed("--preset", "swapped-pd")
    assert is_computed("--config", tmp_path / "tuned.json") and calls[0][1]["settings"] == {"mu_end": 0.123}
    prior = type(prior)(prior.network._replace(variance=0.3), prior.description)
    assert is_computed()
    write_scan(scan, slices=2, seed=5)
    assert is_computed()


def test_coils_are_judged_beside_espirit(scan, out):
    assert evaluate(scan, out, "--slices", 0, methods="zero-filled,tv") == 0
    residuals = {row["method"]: float(row["residual"]) for row in read_rows(out / "nullspace.csv")}
    kspace = phantom(2)[0]
    maps, images = reconstruct(kspace * make_mask(PATTERN, SHAPE), method="tv").sensitivities, ifft(kspace)
    explained = np.linalg.norm((maps.conj() * images).sum(0)) / np.linalg.norm(images)
    assert residuals.keys() == {"tv", "ESPIRiT"} and residuals["ESPIRiT"] < 0.2
    assert residuals["tv"] == pytest.approx(np.sqrt(1 - explained**2), rel=0.01)


def test_the_best_espirit_counts(scan, out, monkeypatch):
    candidates = [np.ones((4, *SHAPE)), smooth_maps(), np.eye(4)[0, :, None, None] * np.ones(SHAPE)]
    monkeypatch.setattr(
        "jointdiff_jax.evaluation.coil_quality.candidate_maps", lambda *_: np.array(candidates)[:, None]
    )
    assert evaluate(scan, out, "--central", 1, methods="tv") == 0
    assert float(read_rows(out / "nullspace.csv")[-1]["residual"]) < 0.02


def test_a_result_in_other_units_is_scaled_and_named(scan, out, tmp_path, capsys):
    image = rss(phantom(2) * make_mask(PATTERN, SHAPE))
    for name, factor in (("same", 1), ("other", 1000)):
        (tmp_path / name).mkdir()
        write_h5(tmp_path / name / "a.h5", reconstruction=factor * image)
    assert evaluate(scan, out, *(f"--external={name}={tmp_path / name}" for name in ("same", "other"))) == 0
    scores, (note,) = psnrs(out), [line for line in capsys.readouterr().err.splitlines() if "scale" in line]
    assert scores["same"] == pytest.approx(scores["zero-filled"]) == pytest.approx(scores["other"], abs=0.1)
    assert "other is in another scale" in note and "another scale" in Page(out / "report.html").text


def test_scans_that_were_tuned_on_are_named(scan, out, tmp_path, capsys):
    write_scan(scan.with_name("b.h5"), seed=1)
    config = tmp_path / "tuned.json"
    assert (
        run("tune", scan, "-o", config, "--method=tv", "--grid=mu=1", "--central=1", "--patterns", PATTERN)
        == 0
    )
    assert evaluate(scan.parent, out, "--config", config, "--slices", 0, methods="tv") == 0
    assert re.findall(r"(\w+) was used to train or tune tv", capsys.readouterr().err) == ["a"]


def test_faithful_tv_is_the_samplers_own_real_image(scan, out, capsys):
    assert evaluate(scan, out, "--slices", 0, "--faithful", methods="tv") == 0
    data = measure(CartesianFourier(make_mask(PATTERN, SHAPE)), phantom(2)[0])
    image = np.asarray(sample_tv(data, settings=TvSettings(real_image=True)).image)
    assert psnrs(out)["tv"] == pytest.approx(psnr(image, rss(phantom(2)[0])), abs=0.01)
    assert "none was given with --spline" in capsys.readouterr().err


def test_tv_beats_gridding_off_the_grid(scan, out, calls):
    pattern = "golden9"
    assert (
        evaluate(scan, out, "--central", 1, "--write-inputs", methods="zero-filled,tv", patterns=pattern) == 0
    )
    assert_above(psnrs(out)["tv"] - psnrs(out)["zero-filled"], 9.9)
    with open_scan(out / "inputs" / pattern / "a.h5") as written:
        np.testing.assert_array_equal(written.read(), calls[0][0])
        np.testing.assert_allclose(written.trajectory, calls[0][1]["trajectory"])
        assert written.matrix == SHAPE


def test_names_stay_text_in_a_page_that_needs_nothing_else(tmp_path, out):
    names = ["<script>alert(1)", '=HYPERLINK("x";1)', "é, {{ 7 }}"]
    for name in names:
        write_scan(tmp_path / "scans" / f"{name}.h5", contrast="@<i>PD")
    assert evaluate(tmp_path / "scans", out, "--fit-spline", methods="tv", patterns="swapped3") == 0
    rows, page = read_rows(out / "metrics.csv"), Page(out / "report.html")
    assert [row["scan"] for row in rows] == [names[0], f"'{names[1]}", names[2]]
    assert rows[0]["contrast"] == "'@<i>PD"
    assert all(name in page.text for name in (*names, "@<i>PD")) and not page.tags & {"script", "i", "link"}
    assert len(page.links) > 9 and all(link.startswith(("data:image/png", "#")) for link in page.links)


def test_another_tool_is_scored_on_the_written_inputs(tmp_path, out, capsys):
    scan = write_scan(tmp_path / "a.h5", slices=3, crop=(20, 20))
    flags, patterns = ("--slices", "0,2"), f"{PATTERN},gaussian4"
    assert evaluate(scan, out, *flags, "--write-inputs", patterns=patterns) == 0
    written = out / "inputs" / PATTERN / "a.h5"
    assert b"Jane Roe" not in written.read_bytes()
    with open_scan(written) as opened, h5py.File(written) as file:
        assert opened.crop == (20, 20) and set(file) == {"kspace", "mask", "ismrmrd_header"}
        assert file["mask"].shape == SHAPE[1:] and file.attrs["num_low_frequency"] >= 9
        results = {"chosen": ("a.h5", rss(opened.read())[:, 10:30, 8:28])}
    results["whole"] = ("a_v2.h5", rss(phantom(3) * make_mask(PATTERN, SHAPE)))
    for name, (file_name, volume) in results.items():
        (tmp_path / name / PATTERN).mkdir(parents=True)
        write_h5(tmp_path / name / PATTERN / file_name, reconstruction=volume)
        flags += ("--external", f"{name}={tmp_path / name}")
    assert evaluate(scan, out, *flags, patterns=patterns) == 0
    ours, *theirs = (row for row in read_rows(out / "metrics.csv") if row["pattern"] == PATTERN)
    assert [(row["method"], row["seconds"]) for row in theirs] == [("chosen", ""), ("whole", "")]
    assert [float(row["psnr"]) for row in theirs] == pytest.approx([float(ours["psnr"])] * 2, abs=1e-3)
    printed = capsys.readouterr()
    assert "whole has no results for gaussian4" in printed.err
    assert re.search(r"\| all .*\| n/a +\| n/a", printed.out)


@pytest.mark.parametrize(
    ("datasets", "cause"),
    [
        (None, "a.h5 is missing"),
        ({"a": np.ones(3), "b": np.ones(3)}, "no array 'reconstruction'"),
        ({"reconstruction": np.ones((2, 36, 41))}, "Save it as 2 x 41 x 36"),
        ({"reconstruction": np.full((2, *SHAPE), np.nan)}, "NaN"),
    ],
)
def test_a_wrong_external_result_is_refused_before_any_work(scan, out, tmp_path, capsys, datasets, cause):
    if datasets:
        write_h5(tmp_path / "a.h5", **datasets)
    assert evaluate(scan, out, "--external", f"other={tmp_path}") == 1
    assert cause in capsys.readouterr().err and not out.exists()


def test_a_spline_applies_to_other_scans_of_its_contrast_only(tmp_path, out, capsys):
    options = {"methods": "zero-filled,tv", "patterns": "swapped3"}
    hold_out = write_scan(tmp_path / "hold_out.h5", slices=2, seed=1, contrast="PD")
    assert evaluate(hold_out, tmp_path / "fit", "--fit-spline", "--slices", 0, **options) == 0
    assert list(psnrs(tmp_path / "fit")) == ["zero-filled", "tv"]
    spline = ("--spline", tmp_path / "fit" / "spline.json")

    # Another name, format, scale and coil order, and a slice that the fit did not use.
    disguised = write_npy(tmp_path / "new.npy", 1e-5 * phantom(2, seed=1)[1, ::-1])
    assert evaluate(disguised, out, *spline, "--contrast", "PD", **options) == 1
    assert "fitted on this scan" in capsys.readouterr().err
    assert evaluate(write_scan(tmp_path / "b.h5", contrast="T2"), out, *spline, **options) == 1
    assert "contrast 'T2'" in capsys.readouterr().err and not out.exists()

    assert evaluate(write_scan(hold_out, seed=2, contrast="PD"), out, *spline, **options) == 0
    assert list(psnrs(out)) == ["zero-filled", "tv", "tv+spline"]
    kspace = phantom(seed=2)[0]
    image = reconstruct(kspace * make_mask("swapped3", SHAPE), method="tv").image
    corrected = read_correction(spline[1]).splines["PD", "tv"].correct(image)
    assert psnrs(out)["tv+spline"] == pytest.approx(psnr(corrected, rss(kspace)), abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--methods", "best"], "Unknown method"),
        (["--patterns", "zigzag"], "goldenN"),
        (["--patterns", "cartesian8_acl50"], "centre alone"),
        (["--patterns", "spiral0"], "whole number from 1"),
        (["--external", "folder"], "NAME=FOLDER"),
        (["--external", "tv=."], "taken"),
        (["--methods", "../up=tv"], "letters and digits"),
        (["--methods", "a=tv,A=zero-filled"], "taken"),
        (["--patterns", "own=absent.npy"], "absent.npy"),
        (["--preset", "radial-pd"], "method paper"),
        (["--fit-spline"], "another method"),
        (["--spline", "absent.json"], "absent.json"),
    ],
)
def test_impossible_requests_are_refused(scan, out, capsys, flags, cause):
    assert evaluate(scan, out, *flags) == 1
    assert cause in capsys.readouterr().err and not out.exists()


def test_every_unusable_scan_is_named(scan, out, capsys):
    write_npy(scan.with_name("sparse.npy"), phantom()[0] * make_mask(PATTERN, SHAPE))
    scan.with_name("empty.h5").touch()
    assert evaluate(scan.parent, out) == 1
    assert re.search(r"2 of 3.*empty\.h5.*sparse\.npy is already undersampled", capsys.readouterr().err, re.S)


def test_scans_of_one_name_are_refused(scan, out, tmp_path, capsys):
    assert run("evaluate", scan, shutil.copy(scan, tmp_path), "-o", out) == 1
    assert "2 scans are named a" in capsys.readouterr().err


def test_files_that_are_not_ours_are_kept(scan, out):
    out.mkdir()
    (out / "metrics.csv").write_text("mine")
    assert evaluate(scan, out) == 1 and (out / "metrics.csv").read_text() == "mine"


def test_a_study_takes_named_masks_and_several_priors(scan, out, tmp_path, calls, monkeypatch):
    monkeypatch.setattr(
        "jointdiff_jax.pipeline.options.load_prior",
        lambda path: gaussian_prior().described(card={"name": path.stem}),
    )
    np.save(tmp_path / "mask.npy", mask := make_mask("swapped3", SHAPE, seed=4))
    methods, patterns = "one=paper:a.npz,other=paper:b.npz", f"own={tmp_path / 'mask.npy'}"
    assert evaluate(scan, out, "--central", 1, "--steps", 2, methods=methods, patterns=patterns) == 0
    assert list(psnrs(out)) == ["one", "other"] and (calls[0][0].any((0, 1)) == mask).all()
    assert [options["prior"].card["name"] for _, options in calls] == ["a", "b"]
