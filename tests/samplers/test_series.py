import jax
import numpy as np
import pytest

import jointdiff_jax as jd
from jointdiff_jax.samplers import series
from tests.reference import random_complex, relative_error, small_scan


def test_each_pixel_meets_the_matrix_of_its_cell_at_odd_sizes():
    matrices, images = random_complex((3, 2, 4, 4)), random_complex((4, 19, 13), 1)
    by_pixel = matrices.repeat(8, 0).repeat(8, 1)[:19, :13]
    assert relative_error(series.apply(matrices, images), np.einsum("rcab,brc->arc", by_pixel, images)) < 1e-5


def test_the_shared_correction_approaches_a_dense_solve(monkeypatch):
    monkeypatch.setattr(series, "_ITERATIONS", 40)
    factor, residual = random_complex((3, 3)), random_complex((3, 2, 2), 1)
    covariance, rng = factor @ factor.conj().T, np.random.default_rng(0)
    freedom, seen = rng.uniform(0.5, 1, (2, 3, 2, 2)).astype(np.float32)
    correlation = (3 * covariance / np.trace(covariance) + 0.1 * np.eye(3)) / 1.1
    prior = freedom.reshape(-1, 1) * np.kron(correlation, np.eye(4)) * freedom.ravel()
    expected = np.linalg.solve(np.diag(seen.ravel()) + 0.3 * np.linalg.inv(prior), residual.ravel())
    found = series.shared_correction(covariance[None, None], freedom, lambda x: seen * x, residual, 0.3)
    assert relative_error(found.ravel(), expected) < 1e-3


@pytest.fixture(scope="module")
def solve():
    settings = jd.SeriesSettings(steps=2, row_margin=0, column_margin=0)

    def one_position(masks, kspace):
        frames = jax.vmap(lambda mask, own: jd.measure(jd.CartesianFourier(mask), own))(masks, kspace)
        return jd.sample_series(jax.random.key(0), frames, jd.load_prior(), settings=settings).image

    return jax.jit(jax.vmap(one_position, (None, 0)))


def test_each_frame_gets_noise_of_its_own():
    settings = jd.SeriesSettings(steps=1, temperature=1.0, coupled=False, row_margin=0, column_margin=0)
    frame = jd.measure(jd.CartesianFourier(np.arange(12)[None] % 3 > 0), small_scan()[:2, 25:37, 24:36])
    twins = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), frame)
    images = jax.jit(
        lambda: jd.sample_series(jax.random.key(0), twins, lambda x, _: x, settings=settings).image
    )()
    assert relative_error(*images) > 0.05


def test_positions_under_vmap_do_not_meet(solve):
    kspace = (
        np.array([[small_scan(seed=seed)] * 2 for seed in range(2)])
        * np.float32([1, 0.5])[:, None, None, None]
    )
    masks = np.random.default_rng(0).random((2, 1, 60)) < 0.5
    masks[..., 26:34] = True
    images = solve(masks, kspace)
    assert relative_error(solve(masks, kspace[[1, 1]] * 1e3)[0], 1e3 * images[1]) < 1e-3
    assert relative_error(images[0, 1], images[0, 0] / 2) < 0.1
