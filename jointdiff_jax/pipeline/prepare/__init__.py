"""On the host, in NumPy: check a scan, and make the few choices that fix the shapes of its arrays."""
