"""Run `jointdiff recon` inside the test's process."""

import h5py
import jax

from jointdiff_jax.cli.main import main
from jointdiff_jax.pipeline import schedule
from jointdiff_jax.pipeline.batches import Batching


def recon(source, target, *flags, method="zero-filled"):
    words = ["recon", source, "-o", target, *(["--method", method] if method else []), *flags]
    return main([str(word) for word in words])


def stored(path, name="reconstruction"):
    with h5py.File(path) as result:
        return result[name][()]


def alter_reconstruct(monkeypatch, alter):
    """Pass each batch's result through `alter`, which may raise."""
    real = schedule._part

    def altered(*arguments):
        places, part = real(*arguments)
        return places, alter(part)

    monkeypatch.setattr(schedule, "_part", altered)


def batches_of(monkeypatch, size):
    """As on one GPU."""
    monkeypatch.setattr(schedule, "batching", lambda *_: Batching(size, tuple(jax.local_devices()[:1])))
