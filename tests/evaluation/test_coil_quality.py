import numpy as np
import pytest

from jointdiff_jax.evaluation.coil_quality import null_space_residual, relative_residual
from jointdiff_jax.evaluation.espirit import candidate_maps, espirit_maps
from jointdiff_jax.evaluation.patterns import calibration_width
from jointdiff_jax.evaluation.simulation import simulate_scan
from tests.evaluation.builders import SHAPE, phantom, smooth_maps
from tests.io.builders import ifft, rss
from tests.reference import to_kspace


def residual_of(maps, kspace):
    return relative_residual(null_space_residual(maps, ifft(kspace)), rss(kspace))


@pytest.mark.parametrize("sets", [1, 2])
def test_the_residual_is_what_least_squares_leaves_in_each_pixel(sets):
    images, *maps = np.random.default_rng(0).normal(size=(1 + sets, 3, 5, 4, 2)) @ [1, 1j]
    maps = np.array(maps)
    residual = null_space_residual(maps, images)
    for row, column in np.ndindex(5, 4):
        left = np.linalg.lstsq(maps[..., row, column].T, images[:, row, column])[1]
        assert residual[row, column] ** 2 == pytest.approx(left[0])


def test_empty_maps_explain_nothing():
    kspace = phantom()[0]
    assert relative_residual(null_space_residual(0 * kspace, ifft(kspace)), rss(kspace)) == pytest.approx(1)


def test_espirit_finds_the_true_maps_though_the_first_coil_is_dead():
    alive = np.array([0, 1, 1, 1])[:, None, None]
    kspace = phantom()[0] * alive.astype(np.float32)
    true, *found = (
        residual_of(maps, kspace) for maps in (smooth_maps() * alive, *candidate_maps(kspace, 16))
    )
    assert true < 0.02 and max(found[:2]) < 0.04


def test_espirit_gains_from_the_whole_length_of_few_lines():
    kspace = phantom()[0]
    square, whole = (
        residual_of(espirit_maps(kspace[:, rows, 15:21], SHAPE), kspace)
        for rows in (slice(17, 23), slice(None))
    )
    assert whole < 0.72 * square
    for lines, phase_axis in ((kspace, 1), (kspace.mT, 0)):
        assert residual_of(next(candidate_maps(lines, 6, phase_axis)), lines) == pytest.approx(
            whole, rel=0.01
        )


@pytest.mark.parametrize(
    ("columns", "width"), [("10011101", 3), ("00111101", 4), ("0011100", 3), ("11110111", 0), ("11111", 5)]
)
def test_calibration_lines_are_the_centred_run(columns, width):
    mask = np.outer([False, True, True], [mark == "1" for mark in columns])
    assert calibration_width(mask) == width


def test_espirit_has_a_second_set_where_anatomy_folds_over():
    wide = ifft(simulate_scan(np.ones((40, 48)), noise=0.001))
    narrow = wide[..., 6:42] + np.pad(wide[..., 42:], ((0, 0), (0, 0), (0, 30)))
    own, *_ = candidates = list(candidate_maps(kspace := to_kspace(narrow), 24))
    assert own[1, :, :, 3].any(0).all() and not own[1, :, 8:32, 12:30].any()
    for maps in (maps for maps in candidates if len(maps) == 2):
        assert residual_of(maps, kspace) < 0.3 * residual_of(maps[0], kspace)
