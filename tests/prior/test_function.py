import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from jointdiff_jax import load_prior
from jointdiff_jax.prior.function import as_pytree

call = jax.jit(lambda denoiser: denoiser(jnp.ones((3, 2)), jnp.ones(())).mean())


class Scale(nnx.Module):
    def __init__(self):
        self.factor, self.extra = nnx.Param(jnp.ones((3, 2))), 0.0

    def __call__(self, image, sigma):
        return image * self.factor[...] + self.extra


@pytest.mark.parametrize("form", [lambda m: m, lambda m: m.__call__, lambda m: lambda x, s: m(x, s)])
def test_a_program_follows_a_denoiser_that_has_changed(form):
    denoiser = form(module := Scale())
    assert call(first := as_pytree(denoiser)) == 1
    assert as_pytree(denoiser) is first  # so nothing compiles again
    module.factor[...] = jnp.full((3, 2), 2.0)
    assert call(as_pytree(denoiser)) == 2
    module.extra = 1.0
    assert call(as_pytree(denoiser)) == 3


def test_training_the_bundled_prior_in_place_leaves_the_default_alone():
    load_prior().network.head.kernel[...] *= 0
    assert np.any(load_prior().network.head.kernel[...])
