"""On the host, after a sampler has run: refine the image, fix its phase, and judge it."""
