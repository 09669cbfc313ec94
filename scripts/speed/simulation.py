"""How many training scans a second are simulated, by one process and by several.

python -m scripts.speed.simulation IMAGES [--config configs/gpu.py] [--processes 1 2]
"""

import argparse
import functools
import tempfile
import time
from pathlib import Path

from jointdiff_jax.compilation import compile_without_unrolling
from jointdiff_jax.training.data.batches import prefetched
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.data.image_cache import ImageCache, build_cache
from jointdiff_jax.training.data.workers import in_processes
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.scans.sources import Images
from jointdiff_jax.training.tasks.sampler import SamplerTask


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("images", type=Path)
    parser.add_argument("--config", type=Path)
    parser.add_argument("--processes", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--batches", type=int, default=40)
    args = parser.parse_args()
    compile_without_unrolling()
    config = resolve_config(args.config, model="fast")
    with tempfile.TemporaryDirectory() as folder:
        build_cache(Path(folder), find_files(args.images), config.data, quiet=True)
        task = SamplerTask(Images(ImageCache(Path(folder)), config.data), config)
        local_batch = functools.partial(task.local_batch, examples=range(config.batch_size))
        print("| processes | scans a second |\n|---|---|")
        for count in args.processes:
            with in_processes(local_batch, count) as make:
                for _ in range(2):  # the first round compiles
                    started = time.perf_counter()
                    done = sum(1 for _ in prefetched(make, range(args.batches), threads=count))
            print(
                f"| {count} | {done * config.batch_size / (time.perf_counter() - started):.1f} |", flush=True
            )


if __name__ == "__main__":
    main()
