"""Processes that make batches on the CPU, since threads would take turns at Python's lock.

They are plain subprocesses: `multiprocessing` would run a user's script again in each.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from jointdiff_jax.errors import InputError

_ENVIRONMENT = {
    "JAX_PLATFORMS": "cpu",
    "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1",
    # One core each. XLA reads the first.
    **dict.fromkeys(("NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "JAX_NUM_CPU_DEVICES"), "1"),
    # Or glibc returns each array's memory, and the next array pays for it page by page.
    **dict.fromkeys(("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"), str(2**28)),
}
_PIPE_BYTES = 2**20


def _send(value: object, pipe: IO[bytes]) -> None:
    pickle.dump(value, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _end(process: subprocess.Popen) -> None:
    process.kill()
    with suppress(OSError, ValueError), process:  # closes its pipes, and waits for it
        pass


@contextmanager
def in_processes(make: Callable[[int], Any], count: int) -> Iterator[Callable[[int], Any]]:
    """`make`, to be called from threads. Each call runs in one of `count` processes; with none, in place."""
    if not count:
        yield make
        return
    idle: queue.SimpleQueue[tuple[Any, list[bytes]]] = queue.SimpleQueue()

    def remote(step: int) -> Any:
        process, unsent = worker = idle.get()
        try:
            process.stdin.writelines(unsent)
            unsent.clear()
            _send(step, process.stdin)
            answer = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise InputError(
                f"A process that makes examples has ended with status {process.wait()}, as it does when "
                "memory is short. Lower compute.data_processes; the run resumes from its last checkpoint."
            ) from error
        finally:
            idle.put(worker)
        if isinstance(answer, Exception):
            raise answer
        return answer

    work = pickle.dumps(make)
    with ExitStack() as stack:
        for _ in range(count):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pipesize=_PIPE_BYTES,
                env=os.environ | _ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,  # Ctrl-C is for the run, which still needs a batch before it saves
            )
            stack.callback(_end, process)
            idle.put((process, [work]))
        yield remote


def _serve() -> None:
    """Until the run closes its pipes, which a killed one does too."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to all of a job's processes
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    with suppress(EOFError, BrokenPipeError):
        make = pickle.load(sys.stdin.buffer)
        while True:
            step = pickle.load(sys.stdin.buffer)
            try:
                answer = make(step)
            except (InputError, OSError, MemoryError) as error:
                answer = error
            _send(answer, answers)
    os._exit(0)  # with nothing left to flush


if __name__ == "__main__":
    _serve()
