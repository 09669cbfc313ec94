"""Which of several launched processes this one is. Reads the environment only, and does not import JAX."""

import os
import re

from jointdiff_jax.errors import InputError

_MANUAL = ("JOINTDIFF_PROCESS_INDEX", "JOINTDIFF_PROCESS_COUNT")
_VISIBLE = ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES")
# SLURM_NTASKS will not do: a batch script has it too, though without srun it is the only process.
_SLURM_STEP = ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS")


def process_share() -> tuple[int, int]:
    """(index, count) among the processes of an `srun` or a manual launch; (0, 1) for a lone process."""
    if any(name in os.environ for name in _MANUAL):
        return _read(*_MANUAL)
    if all(name in os.environ for name in _SLURM_STEP) and not _is_interactive_shell():
        return _read(*_SLURM_STEP)
    return 0, 1


def _is_interactive_shell() -> bool:
    """`srun --pty bash` is a step of many tasks, of which only the first has a terminal to type into.

    Steps that are started from that shell inherit its variables, but not its terminal.
    """
    has_terminal = any(map(os.isatty, range(3)))
    return "SLURM_PTY_PORT" in os.environ and os.environ["SLURM_PROCID"] == "0" and has_terminal


def _read(index_name: str, count_name: str) -> tuple[int, int]:
    index, count = (os.environ.get(name, "") for name in (index_name, count_name))
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise InputError(
            f"{index_name} is {index!r} and {count_name} is {count!r}. "
            "Set both to whole numbers, the index from 0 and below the count, or unset both."
        )
    return int(index), int(count)


def core_count() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_chosen_cpu_devices() -> bool:
    return "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")


def local_gpus() -> list[int] | None:
    """Under `srun`, this task's GPUs, numbered among those that it can see; None for all of them."""
    if process_share()[1] == 1 or any(name in os.environ for name in _MANUAL):
        return None
    listed = next(filter(None, map(os.environ.get, _VISIBLE)), "")
    visible, task = len(listed.split(",")) if listed else 0, int(os.environ.get("SLURM_LOCALID", 0))
    # With --gpus-per-task, SLURM shows each task only its own, numbered from 0, unless they are unbound.
    has_own = "SLURM_GPUS_PER_TASK" in os.environ or "gpu" in os.environ.get("SLURM_TRES_PER_TASK", "")
    binding = os.environ.get("SLURM_GPU_BIND", "") + os.environ.get("SLURM_TRES_BIND", "")
    if has_own and "none" not in binding:
        return list(range(visible)) or [0]
    if not visible:
        return [task]
    tasks = max(_tasks_on_this_node() or visible, task + 1)
    return list(range(task, visible - visible % tasks, tasks)) or [task % visible]


def _tasks_on_this_node() -> int | None:
    """From a list such as 4(x2),3, which has a number for each node."""
    entries = re.findall(r"([0-9]+)(?:\(x([0-9]+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    counts = [int(tasks) for tasks, nodes in entries for _ in range(int(nodes or 1))]
    return next(iter(counts[int(os.environ.get("SLURM_NODEID", 0)) :]), None)
