import os

import jax
import pytest

from jointdiff_jax.cli import main
from jointdiff_jax.errors import InputError
from jointdiff_jax.launch import local_gpus, process_share
from jointdiff_jax.training.parallel import join_processes

SBATCH = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
SRUN = SBATCH | {"SLURM_PROCID": "2", "SLURM_STEP_NUM_TASKS": "4"}
MANUAL = {"JOINTDIFF_PROCESS_INDEX": "1", "JOINTDIFF_PROCESS_COUNT": "3"}


@pytest.mark.parametrize(
    ("environment", "share"), [({}, (0, 1)), (SBATCH, (0, 1)), (SRUN, (2, 4)), (SRUN | MANUAL, (1, 3))]
)
def test_share(monkeypatch, environment, share):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", environment)
        assert process_share() == share


@pytest.mark.parametrize(
    ("task", "has_terminal", "share"), [("0", True, (0, 1)), ("0", False, (0, 4)), ("1", True, (1, 4))]
)
def test_only_the_shell_of_an_interactive_step_does_everything(monkeypatch, task, has_terminal, share):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", SRUN | {"SLURM_PROCID": task, "SLURM_PTY_PORT": "1"})
        patch.setattr(os, "isatty", lambda _: has_terminal)
        assert process_share() == share


@pytest.mark.parametrize("index", ["3", "-1", "one", ""])
def test_a_bad_share_is_refused(monkeypatch, index):
    monkeypatch.setenv("JOINTDIFF_PROCESS_COUNT", "3")
    monkeypatch.setenv("JOINTDIFF_PROCESS_INDEX", index)
    with pytest.raises(InputError, match="below the count"):
        process_share()


FOUR = SRUN | {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_LOCALID": "2"}


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (SBATCH | {"CUDA_VISIBLE_DEVICES": "0,1"}, None),
        (FOUR | MANUAL, None),
        (FOUR, [2]),
        (SRUN | {"SLURM_LOCALID": "2"}, [2]),
        (FOUR | {"CUDA_VISIBLE_DEVICES": "3"}, [0]),  # as --gpus-per-task=1 or --gpu-bind leave it
        (FOUR | {"CUDA_VISIBLE_DEVICES": "4,5", "SLURM_GPUS_PER_TASK": "2"}, [0, 1]),
        (FOUR | {"SLURM_GPUS_PER_TASK": "1", "SLURM_GPU_BIND": "none"}, [2]),
        (FOUR | {"SLURM_LOCALID": "1", "SLURM_STEP_TASKS_PER_NODE": "1(x2),2", "SLURM_NODEID": "2"}, [1, 3]),
        (FOUR | {"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_STEP_TASKS_PER_NODE": "4"}, [0]),
    ],
)
def test_each_task_takes_gpus_of_its_own(monkeypatch, environment, gpus):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", environment)
        assert local_gpus() == gpus


def test_both_commands_give_jax_those_gpus(monkeypatch):
    for name, value in (FOUR | {"CUDA_VISIBLE_DEVICES": "3"}).items():
        monkeypatch.setenv(name, value)
    told = {}
    monkeypatch.setattr(jax.config, "update", told.__setitem__)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: told.update(options))
    main._choose_devices()
    join_processes()
    assert (told["jax_cuda_visible_devices"], told["local_device_ids"]) == ("0", [0])
