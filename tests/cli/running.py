"""Run `jointdiff recon` inside the test's process."""

import h5py

from jointdiff_jax.cli.main import main
from jointdiff_jax.pipeline import streaming


def recon(source, target, *flags, method="zero-filled"):
    words = ["recon", source, "-o", target, *(["--method", method] if method else []), *flags]
    return main([str(word) for word in words])


def stored(path, name="reconstruction"):
    with h5py.File(path) as result:
        return result[name][()]


def alter_reconstruct(monkeypatch, alter):
    """Pass each chunk's result through `alter`, which may raise."""
    real = streaming.run_slices
    monkeypatch.setattr(streaming, "run_slices", lambda *args, **options: alter(real(*args, **options)))
