"""Joint MRI image and coil sensitivity reconstruction with a diffusion prior."""

import lazy_loader

__version__ = "0.3.0"

# The names in __init__.pyi load on first use, so that `jointdiff --help` does not wait for JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("io", "samplers", "training")]  # `*` must not shadow io
