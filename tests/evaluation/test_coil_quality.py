import numpy as np
import pytest

from jointdiff_jax.evaluation.coil_quality import espirit_maps, null_space_residual, relative_residual
from jointdiff_jax.evaluation.patterns import calibration_width
from tests.evaluation.builders import phantom, smooth_maps
from tests.io.builders import ifft, rss


def test_the_residual_is_what_least_squares_leaves_in_each_pixel():
    maps, images = np.random.default_rng(0).normal(size=(2, 3, 5, 4, 2)) @ [1, 1j]
    residual = null_space_residual(maps, images)
    for row, column in np.ndindex(5, 4):
        left = np.linalg.lstsq(maps[:, row, column, None], images[:, row, column])[1]
        assert residual[row, column] ** 2 == pytest.approx(left[0])


def test_empty_maps_explain_nothing():
    kspace = phantom()[0]
    assert relative_residual(null_space_residual(0 * kspace, ifft(kspace)), rss(kspace)) == pytest.approx(1)


def test_espirit_finds_the_true_maps_though_the_first_coil_is_dead():
    pytest.importorskip("sigpy")
    alive = np.array([0, 1, 1, 1])[:, None, None]
    kspace = phantom()[0] * alive.astype(np.float32)
    found, true = (
        relative_residual(null_space_residual(maps, ifft(kspace)), rss(kspace))
        for maps in (espirit_maps(kspace, 16), smooth_maps() * alive)
    )
    assert true < 0.02 and found < 0.04


@pytest.mark.parametrize(
    ("columns", "width"), [("10011101", 3), ("00111101", 4), ("0011100", 3), ("11110111", 0), ("11111", 5)]
)
def test_calibration_lines_are_the_centred_run(columns, width):
    mask = np.outer([False, True, True], [mark == "1" for mark in columns])
    assert calibration_width(mask) == width
