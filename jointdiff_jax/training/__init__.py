"""Train a prior on magnitude images by denoising score matching."""
