import jax
import numpy as np
import scipy.ndimage

from jointdiff_jax.physics.coil_basis import ORDERS, RIDGE, CoilBasis, roughness
from jointdiff_jax.physics.filters import blur
from tests.reference import random_complex, relative_error


def test_basis_and_solver_equal_dense_algebra():
    basis = CoilBasis.over((21, 26), (4, 0))
    dense = np.kron(basis.along_rows, basis.along_columns).astype(float)
    coefficients, images = random_complex((2, ORDERS, ORDERS)), random_complex((2, 29, 26), 1)
    flat = coefficients.reshape(2, -1)
    assert relative_error(basis.expand(coefficients).reshape(2, -1), flat @ dense.T) < 1e-5
    assert relative_error(basis.project(images).reshape(2, -1), images.reshape(2, -1) @ dense) < 1e-5

    weights, penalty = np.abs(images[0]), 0.01 * roughness(2.0, 2.0)
    gram = dense.T @ (weights.reshape(-1, 1) * dense)
    matrix = gram + np.diag(penalty.ravel() + RIDGE * gram[0, 0])
    solved = jax.jit(lambda: basis.solver(weights, penalty)(coefficients))()
    assert relative_error(solved.reshape(2, -1), np.linalg.solve(matrix, flat.T).T) < 2e-3


def test_blur_equals_scipy_away_from_the_edges():
    image = random_complex((31, 40))
    expected = scipy.ndimage.gaussian_filter(image, 1.5, truncate=5)
    assert relative_error(jax.jit(blur)(image, 1.5)[8:-8, 8:-8], expected[8:-8, 8:-8]) < 1e-4


def test_roughness_is_a_sobolev_weight_of_both_orders():
    assert roughness(2.0, 3.0)[[0, 2, 0, 4], [0, 0, 2, 2]].tolist() == [1, 8, 8, 216]
