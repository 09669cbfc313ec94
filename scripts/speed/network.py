"""The paper's network against this machine's matrix products, and the speed of training.

python -m scripts.speed.network [--images FOLDER]
"""

import argparse
import csv
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import cbook
from threadpoolctl import threadpool_limits

from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.prior.model import build_network
from jointdiff_jax.training.data.batches import cut_batch
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.data.image_cache import ImageCache, build_cache
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.run.start import train

PAPER_CONFIG = Path(__file__).parents[2] / "configs" / "paper.py"
FLOP_PER_PIXEL = 332e9 / 320**2


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    def timed() -> float:
        start = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - start

    timed()  # compiles
    return min(timed() for _ in range(repeats))


def matrix_product_rate(side: int, repeats: int) -> float:
    """Float32 FLOP/s of XLA's faster kernel."""
    matrix = jax.random.normal(jax.random.key(0), (side, side))
    products = [jit(lambda a: jnp.matmul(a, a, precision="highest")) for jit in (jax.jit, tuned_jit)]
    return 2 * side**3 / min(best_seconds(lambda f=f: f(matrix), repeats) for f in products)


def report_forward_pass(size: int, repeats: int) -> None:
    network = build_network({"name": "ncsnpp"})
    image, sigma = jax.random.uniform(jax.random.key(0), (1, size, size, 1)), jnp.full((1, 1), 0.1)
    forward = tuned_jit(lambda network, image, sigma: network(image, sigma))
    seconds = best_seconds(lambda: forward(network, image, sigma), repeats)
    rate = FLOP_PER_PIXEL * size**2 / seconds
    peak = max(matrix_product_rate(side, repeats) for side in (4 * size, 8 * size, 12 * size))
    print(f"float32 matrix product: {peak / 1e9:.0f} GFLOP/s")
    print(f"NCSN++ at {size} x {size}: {seconds:.2f} s, {rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of that")


def report_training(name: str, images: Path, file: Path | None, overrides: list[str], *, steps: int) -> None:
    """Runs the real training loop for twice `steps`, and reports the half that has no compilation."""
    timing = [f"steps={2 * steps}", f"report.every_steps={steps}", "report.checkpoint_seconds=1e9"]
    config = resolve_config(file, overrides=[*overrides, *timing, "data.validation_fraction=0"])
    with tempfile.TemporaryDirectory() as folder:
        train(images, Path(folder), config, quiet=True)
        with Path(folder, "metrics.csv").open() as metrics:
            *_, row = csv.DictReader(metrics)
    print(
        f"training {name}, batch {config.batch_size} of {config.data.patch} x {config.data.patch}: "
        f"{float(row['images_per_second']):.3g} images/s, "
        f"{float(row['data_wait_share']):.1%} of the time waiting for data"
    )


def report_host_pipeline(name: str, file: Path, images: Path) -> None:
    """All that the host does for a batch, in one thread."""
    config = resolve_config(file)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        build_cache(Path(folder), find_files(images), config.data, quiet=True)
        cache, steps, examples = ImageCache(Path(folder)), range(100), range(config.batch_size)
        pool, start = np.arange(len(cache.catalogue.shapes)), time.thread_time()
        for step in steps:
            cut_batch(cache, pool, config.data, seed=0, step=step, examples=examples)
        rate = len(steps) * len(examples) / (time.thread_time() - start)
    print(f"the host's pipeline for {name}: {rate:.0f} examples a second on one core")


def write_sample_image(folder: Path) -> Path:
    with cbook.get_sample_data("s1045.ima.gz") as file:
        np.save(folder / "head.npy", np.frombuffer(file.read(), ">u2").reshape(256, 256))
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=Path, help="to train on (default: matplotlib's sample head)")
    parser.add_argument("--size", type=int, default=320, help="the side of NCSN++'s images")
    parser.add_argument("--repeats", type=int, default=3, help="of the forward pass; 0 for none")
    parser.add_argument("--compact-steps", type=int, default=100, help="timed training steps; 0 for none")
    parser.add_argument("--paper-steps", type=int, default=2, help="timed training steps; 0 for none")
    args = parser.parse_args()
    print(f"jax {jax.__version__} on {jax.devices()[0].device_kind}")
    if args.repeats:
        report_forward_pass(args.size, args.repeats)
    with tempfile.TemporaryDirectory() as folder:
        images = args.images or write_sample_image(Path(folder))
        for name in ("bundled", "bundled_body", "paper"):
            report_host_pipeline(name, PAPER_CONFIG.with_stem(name), images)
        if args.compact_steps:
            report_training("the compact network", images, None, [], steps=args.compact_steps)
        if args.paper_steps:
            overrides = [f"data.patch={args.size}", "compute.accumulation=3"]  # a third of the memory
            report_training("NCSN++", images, PAPER_CONFIG, overrides, steps=args.paper_steps)


if __name__ == "__main__":
    main()
