"""From arrays to a result: checks, coil preparation, batching and the choice of sampler."""
