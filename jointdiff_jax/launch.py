"""Which of several launched processes this one is. Reads the environment only, and does not import JAX."""

import os

from jointdiff_jax.errors import InputError

_MANUAL = ("JOINTDIFF_PROCESS_INDEX", "JOINTDIFF_PROCESS_COUNT")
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
    """`srun --pty bash` is a step of many tasks, of which only the first has a terminal to type into."""
    return "SLURM_PTY_PORT" in os.environ


def _read(index_name: str, count_name: str) -> tuple[int, int]:
    index, count = (os.environ.get(name, "") for name in (index_name, count_name))
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise InputError(
            f"{index_name} is {index!r} and {count_name} is {count!r}. "
            "Set both to whole numbers, the index from 0 and below the count, or unset both."
        )
    return int(index), int(count)
