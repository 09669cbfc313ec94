import jax
import numpy as np
import pytest

from jointdiff_jax.control_flow import in_any_slice


@pytest.mark.parametrize("wanted", [[[0, 0], [0, 0]], [[0, 0], [0, 1]]])
def test_a_branch_runs_only_if_some_slice_wants_it(wanted):
    calls = []

    def one(is_wanted):
        jax.lax.cond(
            in_any_slice(is_wanted), lambda: jax.debug.callback(lambda: calls.append(1)), lambda: None
        )

    jax.jit(jax.vmap(jax.vmap(one)))(np.array(wanted, bool))
    jax.effects_barrier()
    assert bool(calls) == np.any(wanted)
