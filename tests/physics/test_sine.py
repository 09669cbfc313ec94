import jax
import numpy as np
import pytest

from jointdiff_jax import smooth_coils
from tests.reference import random_complex, relative_error


def laplacian(size):
    """Zero half a pixel beyond each end."""
    matrix = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    matrix[[0, -1], [0, -1]] = 3
    return matrix


@pytest.mark.parametrize("mu", [1e-6, 0.7, 25.0])
@pytest.mark.parametrize(("rows", "columns"), [(2, 23), (6, 6), (7, 10), (12, 5)])
def test_prox_equals_a_dense_solve(rows, columns, mu):
    coils = random_complex((2, rows, columns))
    penalty = np.kron(laplacian(rows), np.eye(columns)) + np.kron(np.eye(rows), laplacian(columns))
    expected = np.linalg.solve(np.eye(rows * columns) + mu * penalty, coils.reshape(2, -1).T).T
    assert relative_error(jax.jit(smooth_coils)(coils, mu).reshape(2, -1), expected) < 1e-5
