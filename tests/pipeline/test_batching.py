import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jointdiff_jax import reconstruct
from jointdiff_jax.pipeline import batches, schedule
from jointdiff_jax.sampling.patterns import make_mask
from tests.reference import random_complex, relative_error, rss_image, small_scan

ON_TWO_DEVICES = """
import sys, jax, numpy as np, jointdiff_jax
from jointdiff_jax.pipeline import batches
batches._gains_from_batches = lambda _: True  # as on a GPU
assert jax.local_device_count() == 2 and batches.batching(3, 1)[:2] == (8, tuple(jax.devices()))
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


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(batches, "_gains_from_batches", lambda _: True)
    monkeypatch.setattr(batches, "local_devices", lambda: jax.local_devices()[:1])


def test_any_number_of_slices_takes_one_of_three_sizes_that_fit(as_on_a_gpu):
    assert {batches.batching(count, 2**20).size for count in range(1, 300)} == {1, 4, 16}
    assert {batches.batching(count, 2**27).size for count in range(28, 47)} == {16}
    assert [batches.batching(40, needed).size for needed in (2**29, 2**40)] == [4, 1]


def test_a_batch_that_runs_out_of_memory_goes_in_smaller_ones(as_on_a_gpu, monkeypatch):
    kspace, real, sizes, fractions = random_complex((39, 2, 16, 17)), schedule.drive, [], []

    def with_room_for(most):
        def drive(stages, *others):
            sizes.append(len(stages.leaves[0]))
            if sizes[-1] > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return real(stages, *others)

        monkeypatch.setattr(schedule, "drive", drive)
        return reconstruct(kspace, method="zero-filled", progress=fractions.append)

    assert relative_error(with_room_for(4).image, np.array(list(map(rss_image, kspace)))) < 1e-5
    assert sizes.count(4) == 10 and 1 <= sizes.count(16) <= 2  # the third batch does not try
    assert fractions == sorted(fractions) and fractions[-1] == 1
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        with_room_for(0)
    assert sizes[-1] == 1
