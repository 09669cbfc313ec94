"""The diffusion prior: networks, noise schedule, file format and bundled weights."""
