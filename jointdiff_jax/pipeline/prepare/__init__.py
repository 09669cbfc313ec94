"""On the host, before a sampler runs: check the arrays, correct them, and plan each slice."""
