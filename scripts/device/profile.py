"""What a device did during some work, from JAX's profiler."""

import collections
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax

from scripts.device.turns import peak_host_bytes

_CONTROL = re.compile(r"(while|cond|call)\b|end: ")  # on a CPU, these events span others


def is_cpu() -> bool:
    return jax.default_backend() == "cpu"


def peak_bytes() -> int:
    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use") or peak_host_bytes()


class Kernels:
    def __init__(self) -> None:
        self.seconds, self.launches = collections.Counter[str](), collections.Counter[str]()

    def read(self, path: Path) -> None:
        for plane in jax.profiler.ProfileData.from_file(str(path)).planes:
            for line in plane.lines:
                if re.match("tf_XLA" if is_cpu() else "Stream", line.name):
                    for event in line.events:
                        if not _CONTROL.match(event.name) and (not is_cpu() or "hlo_op" in dict(event.stats)):
                            self.seconds[event.name] += event.duration_ns / 1e9
                            self.launches[event.name] += 1

    @property
    def busy_seconds(self) -> float:
        """Without the copies to and from the host, which run beside kernels."""
        return sum(seconds for name, seconds in self.seconds.items() if not re.match("Memcpy(H2D|D2H)", name))

    def costliest(self, count: int) -> list[str]:
        total = self.seconds.total()
        return [
            f"{seconds / total:6.1%} {1000 * seconds:8.2f} ms {self.launches[name]:6} x {name[:90]}"
            for name, seconds in self.seconds.most_common(count)
        ]


@contextmanager
def profiled() -> Iterator[Kernels]:
    """It is filled at the end, and then printed into the job's log."""
    options, kernels = jax.profiler.ProfileOptions(), Kernels()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            yield kernels
        kernels.read(next(Path(folder).rglob("*.xplane.pb")))
    print(f"{kernels.launches.total()} launches, busy for {kernels.busy_seconds:.4f} s")
    print(*kernels.costliest(300), sep="\n", flush=True)
