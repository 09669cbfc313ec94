import dataclasses
import warnings

import jax
import numpy as np

import jointdiff_jax as jd
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.model import on_canvas
from jointdiff_jax.prior.model import Prior
from jointdiff_jax.samplers.method import Known, advance, as_stack, phase_to_spare
from jointdiff_jax.sampling.patterns import make_mask
from tests.reference import (
    assert_above,
    random_complex,
    regular_lines,
    relative_error,
    rss_image,
    small_head,
    small_scan,
)

SETTINGS = jd.FastSettings(steps=3, row_margin=0, column_margin=0)
KSPACE, MASK = small_scan(), regular_lines(60, 3, 8)[None]


@jax.jit
def image_from_coils_of(size, prior):
    measured = jd.measure(jd.CartesianFourier(MASK), KSPACE)
    key, data = jax.random.key(0), as_stack(on_canvas(measured, FoldOver.of(measured.fourier, KSPACE.shape)))
    state = SETTINGS.init(key, data, Known())
    state = state._replace(coils=state.coils._replace(coefficients=size * state.coils.coefficients))
    return advance(SETTINGS, key, state, 0, 3, data, prior).iterates.fitted


def test_the_coils_overall_size_does_not_matter_if_their_norm_is_free():
    prior = jd.load_prior()
    guide = prior.guide | {"coil_steps": np.eye(13, 1, dtype="f4") * np.float32([1, 0.3, 0])}
    errors = [
        relative_error(*(image_from_coils_of(size, one) for size in (np.float32(1), np.float32(4))))
        for one in (
            dataclasses.replace(prior, guide=guide | {"coil_steps": factor * guide["coil_steps"]})
            for factor in (1, 0)
        )
    ]
    assert errors[0] < 1e-4 < 1e-2 < errors[1]


def test_the_prior_denoises_better_without_a_smooth_phase():
    rows, columns = np.ogrid[-1:1:63j, -1:1:60j]
    image = 0.7 * small_head() * np.exp(1j * (2.5 + 3 * rows + 2 * columns**2))
    noisy, denoise = (
        (image + 0.05 * random_complex(image.shape)).astype(np.complex64),
        jax.jit(Prior.__call__),
    )
    phase = phase_to_spare(prior := jd.load_prior(), noisy)
    np.testing.assert_allclose(np.abs(phase), 1, atol=1e-2)
    plain, spared = (relative_error(p * denoise(prior, noisy / p, 0.05), image) for p in (1, phase))
    assert_above(20 * np.log10(plain / spared), 0.7)
    assert phase_to_spare(lambda image, _: image, noisy) == phase_to_spare(prior, noisy.real) == 1


def test_a_long_run_does_not_drift():
    mask, options = make_mask("radial6", (63, 60)), {"mend": False}
    options["settings"] = {"row_margin": 0, "column_margin": 0}
    with warnings.catch_warnings(action="ignore"):
        usual, long = (jd.reconstruct(KSPACE, mask, steps=n, **options) for n in (None, 256))
    assert_above(jd.psnr(long.image, rss_image(KSPACE)) - jd.psnr(usual.image, rss_image(KSPACE)), -0.1)
