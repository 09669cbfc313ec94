"""Fourier operators, the forward model, the coil prox and sampling patterns."""
