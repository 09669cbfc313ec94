"""Where one step of the paper's sampler spends its time, and what folding the loop gains.

python -m scripts.speed.paper_step [--size 15x640x368] [--window 320] [--prior FILE]
"""

import argparse
import time
from collections.abc import Callable

import jax

import jointdiff_jax as jd
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.samplers.method import Known, advance
from jointdiff_jax.sampling.patterns import make_mask
from scripts.scans import simulated


def milliseconds(work: Callable[[], object], repeats: int = 5) -> float:
    """The best of some runs, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    return 1000 * min(times[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", default="15x640x368")
    parser.add_argument("--window", type=int, default=320)
    parser.add_argument("--steps", type=int, default=8)
    parser.add_argument("--prior")
    args = parser.parse_args()

    _, kspace = simulated(args.size)
    prior, key = jd.load_prior(args.prior), jax.random.key(0)
    settings = jd.PaperSettings(window=args.window)
    data = jd.measure(jd.CartesianFourier(jax.device_put(make_mask("cartesian4", kspace.shape[1:]))), kspace)
    state = settings.init(key, data, Known())
    centre = state.image[: args.window, : args.window]
    denoise, normal = tuned_jit(jd.Prior.__call__), tuned_jit(jd.CartesianFourier.normal)
    prox, step = tuned_jit(jd.smooth_coils), tuned_jit(jd.PaperSettings.step)
    folded = tuned_jit(advance)

    def python_loop() -> object:
        current = state
        for index in range(args.steps):
            current = step(settings, jax.random.fold_in(key, index), current, index, data, prior)
        return current

    figures = {
        "network, twice": 2 * milliseconds(lambda: denoise(prior, centre, 0.1)),
        "FFT pairs, three": 3 * milliseconds(lambda: normal(data.fourier, state.coils)),
        "coil prox": milliseconds(lambda: prox(state.coils, 1.0)),
        "whole step, Python loop": milliseconds(python_loop, 3) / args.steps,
        "whole step, folded": milliseconds(
            lambda: folded(settings, key, state, 0, args.steps, data, prior), 3
        )
        / args.steps,
    }
    print("| part | ms a step |\n|---|---|")
    for name, value in figures.items():
        print(f"| {name} | {value:.0f} |")


if __name__ == "__main__":
    main()
