"""A study from Python."""

import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.stats

import jointdiff_jax as jd
from tests.evaluation.builders import SHAPE, phantom, read_rows, write_scan
from tests.io.builders import rss, write_cfl

MASK = jd.make_mask("cartesian3_acl25", SHAPE, seed=7)


@pytest.fixture
def scans(tmp_path):
    return [write_scan(tmp_path / f"{name}.h5", slices=2, seed=seed) for seed, name in enumerate("abc")]


def test_it_takes_a_mask_and_a_function_and_gives_the_rows_and_the_images(scans, tmp_path):
    methods, out = {"mine": rss, "ours": {"method": "tv"}}, tmp_path / "out"
    rows = jd.evaluate(scans, out, patterns={"own": MASK, "swapped2": None}, methods=methods, quiet=True)
    stored = read_rows(out / "metrics.csv")
    assert list(rows[0]) == list(stored[0])
    assert [row["psnr"] for row in rows] == pytest.approx([float(row["psnr"]) for row in stored])
    np.testing.assert_allclose(np.load(out / "images/mine/own/b.npy"), rss(phantom(2, 1) * MASK), rtol=1e-5)
    ours, mine = (
        np.array([r["psnr"] for r in rows if (r["method"], r["pattern"]) == (name, "own")])
        for name in ("ours", "mine")
    )
    pairs = zip(np.load(out / "images/ours/own/a.npy"), rss(phantom(2)), strict=True)
    assert ours[0] == pytest.approx(np.mean([jd.psnr(*pair) for pair in pairs]), abs=1e-3)

    summary, (low, high) = (
        (out / "summary.md").read_text(),
        scipy.stats.ttest_rel(ours, mine).confidence_interval(),
    )
    assert (
        f"{mine.mean():.2f} ± {mine.std(ddof=1):.2f}" in summary and f"{low:+.2f} to {high:+.2f}" in summary
    )
    assert "Those of mine do not" in summary and "Those of mine do not" in (out / "report.html").read_text()


def test_a_changed_function_is_run_again(scans, tmp_path):
    first, second = (
        jd.evaluate(scans[0], tmp_path / "out", patterns="cartesian3", methods={"mine": function})[0]["psnr"]
        for function in (rss, lambda kspace: rss(kspace)[::-1])
    )
    assert first > second + 1


def test_a_mark_comes_with_its_cause(scans, tmp_path):
    with pytest.warns(match="doubtful in slice .*centre of k-space"):
        (row,) = jd.evaluate(scans[0], tmp_path / "out", patterns="regular2_acl0", methods="tv")
    assert (row["poor_fit"], row["poor_fit_cause"]) == (2, "sampling")
    assert "marked: sampling" in (tmp_path / "out/report.html").read_text()


def test_results_in_every_format_score_alike(scans, tmp_path):
    image = rss(phantom(2) * MASK)
    last = np.moveaxis(image, 0, -1)
    writers = {
        "npy": lambda path: np.save(path, image * 1j),
        "npz": lambda path: np.savez(path, image=image, other=1),
        "mat": lambda path: scipy.io.savemat(path, {"x": last}),
        "cfl": lambda path: write_cfl(path.with_suffix(""), last.reshape(*SHAPE, *[1] * 11, 2)),
        "nii.gz": lambda path: nibabel.save(nibabel.Nifti1Image(last, np.eye(4)), path),
    }
    for suffix, write in writers.items():
        (tmp_path / suffix).mkdir()
        write(tmp_path / suffix / f"a.{suffix}")
    externals = {suffix: tmp_path / suffix for suffix in writers}
    rows = jd.evaluate(
        scans[0], tmp_path / "out", patterns={"own": MASK}, methods="zero-filled", externals=externals
    )
    assert [row["psnr"] for row in rows] == pytest.approx([rows[0]["psnr"]] * 6, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"methods": {"mine": lambda kspace: kspace}}, "The method mine: .*Save it as 2 x 41 x 36"),
        ({"methods": {"mine": {"lamda": 1}}}, "no option 'lamda'"),
        ({"methods": [rss]}, "dictionary by name"),
        ({"patterns": {"own": np.stack([MASK, ~MASK])}}, "differs from slice to slice"),
        ({"patterns": {"../own": MASK}}, "letters and digits"),
    ],
)
def test_a_wrong_study_is_refused(scans, tmp_path, options, cause):
    with pytest.raises(jd.InputError, match=cause):
        jd.evaluate(
            scans[0], tmp_path / "out", **{"patterns": "cartesian3", "methods": "zero-filled", **options}
        )
