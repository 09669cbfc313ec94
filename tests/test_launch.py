import os

import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.launch import process_share

SBATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
SRUN = SBATCH | {"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "4"}
MANUAL = {"JOINTDIFF_PROCESS_INDEX": "1", "JOINTDIFF_PROCESS_COUNT": "3"}


@pytest.mark.parametrize(
    ("environment", "share"),
    [
        ({}, (0, 1)),
        (SBATCH, (0, 1)),
        (SRUN, (2, 4)),
        (SRUN | {"SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}, (0, 1)),
        (SRUN | MANUAL, (1, 3)),
    ],
)
def test_share(monkeypatch, environment, share):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", environment)
        assert process_share() == share


@pytest.mark.parametrize("index", ["3", "-1", "one", ""])
def test_a_bad_share_is_refused(monkeypatch, index):
    monkeypatch.setenv("JOINTDIFF_PROCESS_COUNT", "3")
    monkeypatch.setenv("JOINTDIFF_PROCESS_INDEX", index)
    with pytest.raises(InputError, match="below the count"):
        process_share()
