import json

import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.evaluation.spline import Correction, Scatter, Spline, read_correction, write_correction


def test_it_learns_a_noise_floor_and_restores_it_at_any_scale():
    rng, scatter = np.random.default_rng(0), Scatter()
    for scale in (1e-9, 1e6):
        image = rng.random((61, 80)) ** 2
        scatter.add(scale * image, scale * np.hypot(image, 0.1))
    unseen = rng.random((70, 45)) ** 2
    np.testing.assert_allclose(scatter.fit().correct(7 * unseen), 7 * np.hypot(unseen, 0.1), rtol=0.03)


def test_the_curve_never_falls_and_does_not_run_away():
    rng, scatter = np.random.default_rng(0), Scatter()
    scatter.add(rng.random((50, 50)), rng.random((50, 50)))
    curve = scatter.fit().curve(np.linspace(0, 100, 5001))
    assert np.diff(curve).min() > -1e-12 and curve[-1] == pytest.approx(100, abs=1)


def test_a_flat_image_gives_no_curve():
    scatter = Scatter()
    scatter.add(np.ones((9, 9)), np.ones((9, 9)))
    with pytest.raises(InputError, match="too few"):
        scatter.fit()


@pytest.fixture
def saved(tmp_path):
    spline = Spline(np.array([0, 0.5, 1]), np.array([0.1, 0.5, 0.9]))
    write_correction(Correction({("PD", "tv"): spline}, frozenset("ab")), tmp_path / "spline.json")
    return tmp_path / "spline.json"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_file_comes_back(saved, encoding):
    saved.write_text(saved.read_text(), encoding=encoding)
    correction = read_correction(saved)
    assert correction.fitted_on == {"a", "b"}
    assert correction.splines["PD", "tv"].reference.tolist() == [0.1, 0.5, 0.9]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 2}, "newer"),
        ({"format": "other"}, "not a spline"),
        ({"fitted_on": []}, "fitted on"),
        ({"splines": [{"reconstructed": [1, 0], "reference": [0, 1]}]}, "do not rise"),
        ({"splines": [{"reconstructed": [0, 1], "reference": [0, None]}]}, "finite"),
        ({"splines": [{}]}, "lacks 'reconstructed'"),
    ],
)
def test_a_wrong_file_is_refused(saved, change, cause):
    saved.write_text(json.dumps(json.loads(saved.read_text()) | change))
    with pytest.raises(InputError, match=cause):
        read_correction(saved)
