"""The jobs of the check. Each runs in a process of its own, as `python -m scripts.device.jobs`."""

import importlib
import json
import sys
from pathlib import Path

from scripts.device.turns import Turns

CASES = ("lines", "refined", "spokes", "series", "mended", "paper")
SIZES = ("15x640x368", "8x256x256")
# For each name: the module and its function, and then the arguments. Those that compile longest come first.
JOBS = {
    "train-fast": ("learning", "through_sampler"),
    "train-ncsnpp": ("learning", "score_matching"),
    **{f"solve-{n}-{size}": ("speed", "solved", size, n) for size in SIZES for n in ("batch", "one")},
    **{f"reconstruct-{size}": ("speed", "reconstructed", size) for size in SIZES},
    **{f"command-{size}": ("speed", "commanded", size) for size in SIZES},
    "paper-ncsnpp": ("speed", "papers_sampler", SIZES[0]),
    **{f"right-{case}": ("agreement", "check", case) for case in CASES},
    **{f"{peer}-{size}": ("peers", peer, size) for peer in ("sigpy", "varnet") for size in SIZES},
}


def main() -> None:
    name, kit, work, output, limit = sys.argv[1:]
    turns = Turns(Path(kit), Path(work), float(limit))
    module, function, *arguments = JOBS[name]
    row = getattr(importlib.import_module(f"scripts.device.{module}"), function)(turns, *arguments)
    Path(output).write_text(json.dumps(row))


if __name__ == "__main__":
    main()
