"""On the device, in JAX: from one slice's samples to its image and verdict."""
