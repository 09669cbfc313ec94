"""Pure steps and their `fori_loop` folds."""

from jointdiff_jax.samplers import paper

__all__ = ["paper"]
