"""Multi-coil scans to train on: the user's own, or simulated from magnitude images."""
