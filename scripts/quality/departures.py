"""What each departure from the printed algorithm is worth, under a prior that all but knows the image.

python -m scripts.quality.departures [--size 8x128x128]
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

import jointdiff_jax as jd
from jointdiff_jax.physics.fourier import centred_fft, centred_ifft
from jointdiff_jax.physics.model import energy, rss, unit_rss
from scripts.scans import simulated

_TABLE, _SPREAD = jd.PRESETS["cartesian-pd"], 0.03
FORMS = ("filter", "first coils", "angles", "coil gradient", "padding", "stale", "last step")
FORMS += ("capped step", "corrector ahead", "peak", "unscaled mu")


@functools.partial(jax.jit, static_argnums=0)
def image_with(form: str, data: jd.Measurement, truth: jax.Array) -> jax.Array:
    """The faithful sampler, but for one `form`."""
    gain = 1.0 if form == "peak" else 1 / rss(data.zero_filled).max()
    data, truth = data._replace(zero_filled=gain * data.zero_filled), gain * truth / data.scale
    side, plain = len(truth), rss(data.zero_filled)
    sigmas, lambdas, mus = (
        jnp.geomspace(getattr(_TABLE, f"{name}_start"), getattr(_TABLE, f"{name}_end"), _TABLE.steps)
        for name in ("sigma", "lambda", "mu")
    )
    sines = scipy.fft.dst(np.eye(side), axis=0, norm="ortho")
    roughness = 2 - 2 * np.cos(np.pi * (np.arange(side) + (form != "angles")) / side)
    inside = np.pad(np.ones((side - 8,) * 2, bool), 4)  # the prior's window

    def oracle(image: jax.Array, sigma: jax.Array) -> jax.Array:
        return truth + (image - truth) * _SPREAD**2 / (_SPREAD**2 + sigma**2)

    def smooth(coils: jax.Array, mu: jax.Array) -> jax.Array:
        mu, xi = (
            mu * (1 if form == "unscaled mu" else truth.size / _TABLE.mu_pixels),
            roughness[:, None] + roughness,
        )
        return (
            sines.T
            @ (sines @ coils @ sines.T * (mu / (xi + mu) if form == "filter" else 1 / (1 + mu * xi)))
            @ sines
        )

    def gradient(image: jax.Array, coils: jax.Array) -> jax.Array:
        if form != "coil gradient":
            return jd.coil_gradient(data, image, coils)
        kappa, norm = -data.residual(image * unit_rss(coils)), rss(coils)
        return (kappa / norm - coils * (coils.conj() * centred_fft(kappa)).real / norm**3) * image

    def step(n: jax.Array, state: tuple) -> tuple:
        (last, coils), keys = state, jax.random.split(jax.random.key(n), 4)
        is_last = n == _TABLE.steps - 1
        ahead = sigmas[jnp.minimum(n + 1, _TABLE.steps - 1)] * (~is_last | (form == "last step"))

        def fitted(key: jax.Array, image: jax.Array) -> jax.Array:
            outside = plain + ahead ** (1 + (form == "padding")) * jax.random.normal(key, image.shape)
            return jd.data_step(
                last if form == "stale" else jnp.where(inside, image, outside), coils, data, lambdas[n]
            )

        image = fitted(keys[0], jd.predictor_step(keys[1], last, oracle, sigmas[n], ahead))
        level = jnp.maximum(ahead, sigmas[-1]) if form == "corrector ahead" else sigmas[n]
        image = fitted(
            keys[2],
            jnp.where(ahead == 0, image, jd.corrector_step(keys[3], image, oracle, level, _TABLE.snr)),
        )
        size = jnp.minimum(
            mus[n], energy(coils).sum(0) / (image**2).max() if form == "capped step" else jnp.inf
        )
        return image, smooth(coils - size * gradient(image, coils), mus[n])

    coils = unit_rss(data.zero_filled) / (truth.size if form == "first coils" else 1)
    noise = sigmas[0] * jax.random.normal(jax.random.key(-1), truth.shape)
    return jax.lax.fori_loop(0, _TABLE.steps, step, (noise, coils))[0] * data.scale / gain


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", default="8x128x128", help="of a square")
    full = simulated(parser.parse_args().size)[1]
    truth = np.linalg.norm(centred_ifft(full), axis=0)
    mask = jd.make_mask("cartesian4", truth.shape)
    data = jd.measure(jd.CartesianFourier(mask), full * mask)
    ours = jd.psnr(image_with("", data, truth), truth)
    print(f"The faithful sampler has {ours:.2f} dB.\n\n| With this form | Loss in dB |\n|---|---|")
    for form in FORMS:
        print(f"| {form} | {ours - jd.psnr(image_with(form, data, truth), truth):.2f} |", flush=True)


if __name__ == "__main__":
    main()
