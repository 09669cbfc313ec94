"""Run the stages of `solve` on batches of slices, over all devices."""
