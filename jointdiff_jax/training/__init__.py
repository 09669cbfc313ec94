"""Train a prior, by score matching or through the sampler, or a variational network."""

from jointdiff_jax.training import config

__all__ = ["config"]
