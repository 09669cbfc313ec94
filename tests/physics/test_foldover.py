import jax
import numpy as np
import pytest

from jointdiff_jax.evaluation.simulation import sample_head, simulate_scan
from jointdiff_jax.physics.foldover import FoldOver, touches_edges
from jointdiff_jax.physics.fourier import CartesianFourier
from tests.reference import (
    direct_dft,
    grid_trajectory,
    random_complex,
    regular_lines,
    relative_error,
    to_kspace,
)


@pytest.mark.parametrize("shares", [(0, 0), (0.2, 0), (0, 0.15), (0.25, 0.25)])
def test_folding_is_what_a_coarse_grid_does_to_a_larger_object(shares):
    fold_over = FoldOver.of(CartesianFourier(np.ones(shape := (19, 34))), shape, shares)
    canvas = random_complex((2, *(np.array(shape) + 2 * np.array(fold_over.margins))))
    assert (canvas.shape[1] > 19, canvas.shape[2] > 34) == tuple(np.array(shares) > 0)
    folded = jax.jit(FoldOver.fold)(fold_over, canvas)
    expected = direct_dft(canvas, grid_trajectory(shape)) * np.sqrt(canvas.size / folded.size)
    assert relative_error(to_kspace(folded), expected) < 1e-5
    np.testing.assert_array_equal(fold_over.crop(fold_over.unfold(folded)), folded)


def test_a_margin_that_is_not_in_use_is_not_folded_in():
    canvas = random_complex((27, 42))
    both, columns = (FoldOver(None, np.float32([0, 1]), (19, 34), (share, 0.15)) for share in (0.2, 0))
    np.testing.assert_array_equal(both.fold(canvas), columns.fold(canvas[4:-4]))


def test_noise_alone_touches_no_edge():
    noise = random_complex((2, 64, 50))
    assert touches_edges(noise) == (True, True) and touches_edges(noise, 2**0.5) == (False, False)


def test_edges_are_reported_by_axis():
    head = np.pad(sample_head(), 20)
    assert touches_edges(simulate_scan(head)) == (False, False)
    assert touches_edges(simulate_scan(head[:, 100:190])) == (False, True)
    assert touches_edges(simulate_scan(head[100:190])) == (True, False)


def test_aliasing_from_a_sparse_centre_is_not_taken_for_fold_over():
    kspace = simulate_scan(sample_head())
    assert touches_edges(kspace * (np.arange(256) % 2 == 0)) == (False, False)


@pytest.mark.parametrize("brightness", [0, 1])
def test_a_speck_across_the_edge_is_seen_between_skipped_lines(brightness):
    rows, columns = np.mgrid[-64:64, -64:64]
    image = (np.hypot(rows, columns) < 45) + brightness * (
        np.hypot(rows - 9, np.abs(columns + 0.5) - 64) < 1.8
    )
    assert touches_edges(to_kspace(image[None]) * regular_lines(128, 3, 24)) == (False, bool(brightness))
