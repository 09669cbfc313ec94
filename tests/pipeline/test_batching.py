import os
import subprocess
import sys

import jax
import numpy as np

from jointdiff_jax import reconstruct
from jointdiff_jax.sampling.patterns import make_mask
from tests.reference import relative_error, small_scan

ON_TWO_DEVICES = """
import sys, jax, numpy as np, jointdiff_jax
from jointdiff_jax.pipeline.device import batches
batches._gains_from_batches = lambda _: True  # as on a GPU
assert jax.local_device_count() == 2 and batches.batching(3, 1)[:2] == (4, tuple(jax.devices()))
np.save(sys.argv[2], jointdiff_jax.reconstruct(np.load(sys.argv[1]), steps=4, samples=2).image)
"""


def test_a_slice_does_not_depend_on_chunks_or_devices(tmp_path):
    kspace = np.stack(
        [small_scan(seed=seed) * make_mask("gaussian3", (63, 60), seed=seed) for seed in range(3)]
    )
    np.save(tmp_path / "in.npy", kspace)
    subprocess.run(
        [sys.executable, "-c", ON_TWO_DEVICES, tmp_path / "in.npy", tmp_path / "out.npy"],
        env={**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"},
        check=True,
        timeout=300,
    )
    for one, sharded in zip(kspace, np.load(tmp_path / "out.npy"), strict=True):
        assert relative_error(sharded, reconstruct(one, steps=4, samples=2).image) < 1e-3


def test_another_number_of_slices_compiles_nothing_on_a_cpu(caplog):
    kspace = small_scan()[:, :31]
    with jax.log_compiles():
        reconstruct(np.array([kspace] * jax.local_device_count()), method="zero-filled")
        assert "Compiling" in caplog.text
        caplog.clear()
        reconstruct(np.array([kspace] * (jax.local_device_count() + 2)), method="zero-filled")
    assert ("Compiling" in caplog.text) == (jax.default_backend() != "cpu")
