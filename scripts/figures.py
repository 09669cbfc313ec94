"""Measure every figure of the manual that a CPU can, and print the tables. Two cores need about four hours.

    python -m scripts.figures DATA -o FOLDER [--only REGEX]

DATA is the folder of real scans that the tests read. FOLDER keeps what is slow, such as the peers' results.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

_ADAPTATION = "scripts.quality.adaptation {data}/adaptation/heads.npz -o {out}/KIND --data KIND --model fast"
_ADAPTATION += " --set data.patterns=cartesian4"
FIGURES = {
    "peers on heads": "scripts.quality.peers {data}/kspace -o {out}/peers",
    "peers on protocols": "scripts.quality.peers {data}/kspace -o {out}/peers --patterns protocols",
    "peers on bodies": "scripts.quality.peers {data}/body -o {out}/peers --patterns cartesian4,regular4",
    "peers on series": "scripts.quality.peers {data}/body -o {out}/peers --patterns series",
    "peers off the grid": "scripts.quality.off_grid {data}/kspace",
    "peers on a spiral": "scripts.quality.off_grid {data}/noncartesian/spiral_8ch.npz --every 3",
    "methods": "jointdiff_jax evaluate {data}/kspace -o {out}/methods",
    "coil maps": "scripts.quality.maps {data}/kspace",
    "time": "scripts.speed.bart --simulate 8x256x256 15x640x368 --patterns cartesian4 --no-nlinv --volume 12",
    "time of models": "scripts.speed.models",
    "memory": "scripts.speed.streaming --size 64",
    "trust": "scripts.quality.trust {data}/kspace --patterns cartesian4",
    "trust when denoised": "scripts.quality.trust {data}/kspace --denoise",
    "trust in a series": "scripts.quality.trust {data}/body/abdomen_20frames.npz --series",
    "flaws": "scripts.quality.flaws {data}/kspace",
    "departures": "scripts.quality.departures",
    **{
        f"training on {kind}": _ADAPTATION.replace("KIND", kind)
        for kind in ("full", "undersampled", "magnitude")
    },
    "pictures": "scripts.pictures docs/pictures",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FOLDER")
    parser.add_argument("--only", default="", metavar="REGEX", help=f"among: {', '.join(FIGURES)}")
    args, failed = parser.parse_args(), []
    args.output.mkdir(parents=True, exist_ok=True)
    for title in filter(re.compile(args.only).search, FIGURES):
        words = [word.format(data=args.data, out=args.output) for word in FIGURES[title].split()]
        print(f"\n## {title}\n\npython -m {shlex.join(words)}\n", flush=True)
        failed += [title] * bool(subprocess.run([sys.executable, "-m", *words]).returncode)
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
