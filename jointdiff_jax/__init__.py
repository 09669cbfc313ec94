"""Joint MRI image and coil sensitivity reconstruction with a diffusion prior."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that `jointdiff --help` does not wait for JAX.
_MODULES = {
    "errors": ("DataFitWarning", "InputError"),
    "physics.fourier": ("CartesianFourier",),
    "physics.model": ("Measurement", "coil_gradient", "forward", "image_gradient", "measure"),
    "physics.nufft": ("NonUniformFourier",),
    "physics.sine": ("smooth_coils",),
    "pipeline.reconstruct": ("Reconstruction", "reconstruct"),
    "prior.file": ("load_prior",),
    "prior.model": ("Prior",),
    "samplers.fast": ("FastSettings", "sample_fast"),
    "samplers.fold": ("Estimate",),
    "samplers.paper": (
        "PRESETS",
        "PaperSettings",
        "coil_step",
        "corrector_step",
        "data_step",
        "predictor_step",
        "sample_paper",
    ),
    "samplers.tv": ("TvSettings", "sample_tv"),
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
