"""Jobs compile side by side, and then take turns to be timed on an idle machine."""

import faulthandler
import fcntl
import signal
import statistics
import time
from collections.abc import Callable
from pathlib import Path


class Turns:
    """A job's place among the others. It is killed after `limit` seconds, which do not count its waiting."""

    def __init__(self, kit: Path, work: Path, limit: float) -> None:
        self.kit, self.work, self._lock = kit, work, (work / "lock").open("a")
        faulthandler.register(signal.SIGALRM, chain=True)  # the log then shows where it hung
        signal.setitimer(signal.ITIMER_REAL, limit)
        self._wait(fcntl.LOCK_SH)

    def _wait(self, kind: int) -> None:
        left, _ = signal.setitimer(signal.ITIMER_REAL, 0)
        print(time.strftime("%X"), "waiting", flush=True)
        fcntl.flock(self._lock, fcntl.LOCK_UN)
        fcntl.flock(self._lock, kind)
        print(time.strftime("%X"), "going on", flush=True)
        signal.setitimer(signal.ITIMER_REAL, left)

    def be_alone(self) -> None:
        """From now to the end of the process."""
        self._wait(fcntl.LOCK_EX)

    def first_and_later(self, work: Callable[[], object], repeats: int = 3) -> tuple[float, float]:
        """In seconds: a call beside the other jobs, and the median of some alone."""
        first = seconds(work)
        self.be_alone()
        return first, statistics.median(seconds(work) for _ in range(repeats))


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def timing_row(slices: int, first: float, later: float, peak_bytes: float) -> dict[str, object]:
    return {
        "slices": slices,
        "first call, s": f"{first:.1f}",
        "later call, s": f"{later:.3f}",
        "ms a slice": f"{1000 * later / slices:.1f}",
        "peak MiB": f"{peak_bytes / 2**20:.0f}",
    }


def peak_host_bytes() -> int:
    import resource

    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
