"""Pure steps and their `fori_loop` folds."""
