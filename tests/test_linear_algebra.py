import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jointdiff_jax import linear_algebra
from jointdiff_jax.linear_algebra import conjugate_gradient, inverse
from tests.reference import random_complex, relative_error


def test_each_plane_reaches_its_own_dense_solution():
    factors = random_complex((3, 6, 6))
    matrices = factors @ factors.conj().swapaxes(1, 2) + 4 * np.eye(6, dtype=np.float32)
    right = random_complex((3, 2, 3), 1)
    right[2] = 0
    diagonal = np.einsum("cii->ci", matrices).real.reshape(right.shape)

    def apply(x):
        return (jnp.asarray(matrices) @ x.reshape(3, 6, 1)).reshape(x.shape)

    solved = conjugate_gradient(apply, jnp.asarray(right), lambda r: r / diagonal, 6)
    assert relative_error(solved.reshape(3, 6, 1), np.linalg.solve(matrices, right.reshape(3, 6, 1))) < 1e-3


@pytest.mark.parametrize(
    "invert",
    [inverse, lambda matrices: inverse(matrices, block=3), linear_algebra._by_cholesky],
    ids=["rows", "blocks", "gpu"],
)
def test_the_inverse_is_numpys_at_any_scale(invert):
    factors = random_complex((2, 3, 9, 14)) * np.geomspace(1e-3, 1e3, 9, dtype=np.float32)[:, None]
    matrices = factors @ factors.conj().mT
    np.testing.assert_allclose(invert(matrices), np.linalg.inv(matrices.astype(complex)), rtol=1e-3)


def test_a_matrix_that_rounding_left_indefinite_has_an_inverse_and_spoils_no_other():
    directions = np.linalg.qr(random_complex((9, 9)))[0]
    matrices = np.complex64([directions * [least, *[1] * 8] @ directions.conj().T for least in (0.5, -1e-3)])
    roots = jax.vmap(linear_algebra.inverse_root)(matrices)
    sound, indefinite = roots.conj().mT @ roots
    assert relative_error(sound, np.linalg.inv(matrices[0])) < 1e-4
    assert relative_error(indefinite, np.linalg.inv(matrices[1] * (1 + 0.01 * np.eye(9)))) < 1e-3
