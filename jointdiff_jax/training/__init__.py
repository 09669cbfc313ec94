"""Train a prior on magnitude images by denoising score matching."""

from jointdiff_jax.training import config

__all__ = ["config"]
