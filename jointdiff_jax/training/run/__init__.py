"""A training run: its loop, folder, checkpoints, progress and processes."""
