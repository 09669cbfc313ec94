import jax.numpy as jnp
import numpy as np

from jointdiff_jax.samplers.conjugate_gradient import conjugate_gradient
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
