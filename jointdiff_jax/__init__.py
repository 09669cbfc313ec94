"""Joint MRI image and coil sensitivity reconstruction with a diffusion prior."""

__version__ = "0.1.0"
