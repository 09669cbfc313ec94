import jax
import numpy as np
import pytest

from jointdiff_jax.evaluation.simulation import sample_head, simulate_scan
from jointdiff_jax.physics.foldover import extend, field_of_view, fold, touches_edges
from tests.reference import direct_dft, grid_trajectory, random_complex, relative_error, to_kspace


@pytest.mark.parametrize("margins", [(0, 0), (2, 0), (0, 3), (3, 4)])
def test_folding_is_what_a_coarse_grid_does_to_a_larger_object(margins):
    shape = (11, 14)
    canvas = random_complex((2, shape[0] + 2 * margins[0], shape[1] + 2 * margins[1]))
    folded = jax.jit(fold, static_argnums=1)(canvas, margins)
    expected = direct_dft(canvas, grid_trajectory(shape)) * np.sqrt(canvas.size / folded.size)
    assert relative_error(to_kspace(folded), expected) < 1e-5

    images = random_complex((2, *shape), 1)
    assert np.vdot(folded, images) == pytest.approx(np.vdot(canvas, extend(images, margins)), rel=1e-4)
    np.testing.assert_array_equal(field_of_view(extend(images, margins), margins), images)


def test_edges_are_reported_by_axis():
    head = np.pad(sample_head(), 20)
    assert touches_edges(simulate_scan(head)) == (False, False)
    assert touches_edges(simulate_scan(head[:, 100:190])) == (False, True)
    assert touches_edges(simulate_scan(head[100:190])) == (True, False)


def test_aliasing_from_a_sparse_centre_is_not_taken_for_fold_over():
    kspace = simulate_scan(sample_head())
    assert touches_edges(kspace * (np.arange(256) % 2 == 0)) == (False, False)
