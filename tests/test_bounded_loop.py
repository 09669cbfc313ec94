import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jointdiff_jax.bounded_loop import bounded_loop
from tests.reference import random_complex

STATE, WEIGHTS, FIXED = random_complex((5,)), np.linspace(0.5, 1.5, 5, dtype=np.float32), np.float32(0.3)


def step(index, state, weights, fixed):
    return jnp.sin(jnp.roll(state, 1) * weights * fixed) + state / (index + 1)


def size(state):
    return (jnp.abs(state) ** 2).sum()


def bounded(state, weights, first, stop):
    return size(bounded_loop(step, 6, first, stop, state, weights, FIXED))


def unrolled(state, weights, first, stop):
    for index in range(first, stop):
        state = step(index, state, weights, FIXED)
    return size(state)


@pytest.mark.parametrize("first", [0, 2])
def test_value_and_gradient_are_those_of_a_python_loop_of_each_length(first):
    stops = np.array([2, 3, 6])
    found = jax.jit(jax.vmap(jax.value_and_grad(bounded, (0, 1)), (None, None, None, 0)))(
        STATE, WEIGHTS, first, stops
    )
    for place, stop in enumerate(stops):
        expected = jax.value_and_grad(unrolled, (0, 1))(STATE, WEIGHTS, first, stop)
        for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours[place], theirs, rtol=1e-4, atol=1e-6)
