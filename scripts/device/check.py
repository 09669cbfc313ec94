"""Check and time jointdiff on whatever device JAX finds. It needs no network, and no installation of ours.

    python -m scripts.device.check KIT -o LOGS [--only REGEX]

KIT comes from `scripts.device.kit`. Each job has its own process, time limit and log. As many as there are
cores start together, so a first call, which compiles, shares the machine. Later calls have it alone.
"""

import argparse
import contextlib
import itertools
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from jointdiff_jax.launch import core_count
from scripts.device.jobs import JOBS
from scripts.device.kit import ROOT, unpack

_DESCRIBE = (
    "import jax; print(f'{jax.device_count()} x {jax.devices()[0].device_kind}, jax {jax.__version__}')"
)
_UNLISTED = ("failed", "kernels", "error")


def run_job(name: str, args: argparse.Namespace, work: Path) -> dict[str, Any]:
    log, result = args.output / f"{name}.log", work / f"{name}.json"
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, (ROOT, work / "site"))),
        "PYTHONUNBUFFERED": "1",
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "JAX_COMPILATION_CACHE_DIR": str(work / "compiled" / name),
    }
    words = [sys.executable, "-m", "scripts.device.jobs", name, args.kit, work, result, str(args.limit)]
    with log.open("w") as file:
        job = subprocess.Popen(words, env=environment, stdout=file, stderr=file, start_new_session=True)
    status = job.wait()
    with contextlib.suppress(ProcessLookupError):
        os.killpg(job.pid, signal.SIGKILL)  # whatever it has started
    if status or not result.exists():
        last_line = log.read_text(errors="replace").strip().rpartition("\n")[2][:200]
        row = {"failed": True, "error": "out of time" if status == -signal.SIGALRM else last_line}
    else:
        row = json.loads(result.read_text())
    print(f"{name}: {'FAILED' if row.get('failed') else 'done'}", file=sys.stderr, flush=True)
    return row


def report(rows: dict[str, dict[str, Any]]) -> str:
    """A table for the jobs that have the same first column, and then the kernels and the failures."""
    lines, finished = [], sorted(name for name in rows if "error" not in rows[name])
    finished.sort(key=lambda name: next(iter(rows[name])))
    for _, group in itertools.groupby(finished, key=lambda name: next(iter(rows[name]))):
        names = list(group)
        columns = [c for c in dict.fromkeys(c for name in names for c in rows[name]) if c not in _UNLISTED]
        table = [["job", *columns], ["---"] * (1 + len(columns))]
        table += [[name, *(str(rows[name].get(column, "")) for column in columns)] for name in names]
        lines += ["", *(f"| {' | '.join(cells)} |" for cells in table)]
    for name, row in rows.items():
        if row.get("kernels"):
            lines += ["", f"The costliest kernels of {name}:", *row["kernels"]]
    failures = [name for name in rows if rows[name].get("failed")]
    return "\n".join([*lines, "", *(f"FAILED {name}: {rows[name].get('error', '')}" for name in failures)])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kit", type=Path)
    parser.add_argument(
        "-o", "--output", type=Path, required=True, help="a folder for the logs and the table"
    )
    parser.add_argument("--only", default="", metavar="REGEX", help=f"of these jobs: {', '.join(JOBS)}")
    parser.add_argument("--limit", type=float, default=240, help="a job's seconds, without its waiting")
    parser.add_argument("--together", type=int, default=core_count(), help="jobs; lower it on a small GPU")
    args, started = parser.parse_args(), time.monotonic()
    if not (names := [name for name in JOBS if re.search(args.only, name)]):
        parser.error(f"no job matches {args.only}")
    if not (args.kit / "images.zip").is_file():
        parser.error(f"{args.kit} is no kit. Make one with `python -m scripts.device.kit pack`.")
    args.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as work, ThreadPoolExecutor(args.together) as threads:
        unpack(args.kit, Path(work))
        described = subprocess.Popen([sys.executable, "-c", _DESCRIBE], stdout=subprocess.PIPE, text=True)
        rows = dict(zip(names, threads.map(lambda name: run_job(name, args, Path(work)), names), strict=True))
    machine = f"{described.communicate()[0].strip()}, {core_count()} cores"
    text = f"{machine}; the check took {time.monotonic() - started:.0f} s\n{report(rows)}"
    (args.output / "table.md").write_text(text)
    print(text)
    return int(any(row.get("failed") for row in rows.values()))


if __name__ == "__main__":
    sys.exit(main())
