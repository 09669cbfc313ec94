from types import SimpleNamespace

import jax
import pytest

from jointdiff_jax.training import parallel
from jointdiff_jax.training.config import default_config, fast_config


@pytest.mark.parametrize("make_config", [default_config, fast_config])
@pytest.mark.parametrize(
    ("batch_size", "accumulation", "used"), [(16, 1, 4), (12, 1, 6), (6, 2, 3), (7, 1, 1)]
)
def test_as_many_of_six_cores_train_as_share_a_batch(
    monkeypatch, make_config, batch_size, accumulation, used
):
    monkeypatch.setattr(jax, "devices", lambda: [SimpleNamespace(process_index=0)] * 6)
    monkeypatch.setattr(parallel, "has_chosen_cpu_devices", lambda: False)
    config = make_config()
    config.batch_size, config.compute.accumulation = batch_size, accumulation
    assert len(parallel.devices_for(config)) == used
