"""The public loss, against NumPy."""

import jax
import numpy as np
import pytest

import jointdiff_jax as jd
from jointdiff_jax.pipeline.driver import run_once, stages_of
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from jointdiff_jax.training.loss import error_in_db
from tests.reference import coil_images, direct_dft, rss_image, small_scan

KEY, FULL, MASK = jax.random.key(0), small_scan(), make_mask("cartesian3_acl15", (63, 60))


def first(problem):
    return jax.tree.map(lambda leaf: leaf[0], problem)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_it_is_the_error_of_the_image_and_a_tenth_of_that_in_kspace(scale):
    problem, truth = first(jd.prepare(scale * FULL, MASK, method="zero-filled")), rss_image(FULL)
    error = np.mean((rss_image(FULL * MASK) - truth) ** 2 + 0.1 * (np.abs(FULL * ~MASK) ** 2).sum(0))
    found = jax.jit(jd.reconstruction_loss)(KEY, problem, None, (scale * FULL).astype(np.complex64))
    assert float(found) == pytest.approx(10 * np.log10(error / truth.max() ** 2), abs=1e-3)


def test_it_follows_an_echo_that_was_moved_back():
    loss, late = jax.jit(jd.reconstruction_loss), np.roll(FULL, 5, 1)
    found = [
        loss(KEY, first(jd.prepare(full, MASK, method="tv", steps=20)), None, full) for full in (FULL, late)
    ]
    assert float(found[1]) == pytest.approx(float(found[0]), abs=0.05)


def test_off_the_grid_it_is_near_minus_the_psnr():
    trajectory = golden_angle_radial(24, (63, 60))
    samples = direct_dft(coil_images(FULL), trajectory)
    problem = first(jd.prepare(samples, trajectory=trajectory, matrix=(63, 60), method="zero-filled"))
    errors = (jax.jit(jd.solve)(KEY, problem, None).image - rss_image(FULL)) / rss_image(FULL).max()
    assert (
        0
        < jax.jit(jd.reconstruction_loss)(KEY, problem, None, FULL) - 10 * np.log10(np.mean(errors**2))
        < 1.5
    )


def test_an_image_that_strays_from_the_measured_samples_is_drawn_back():
    problem = first(jd.prepare(FULL, MASK, steps=2, mend=False))

    @jax.jit
    @jax.value_and_grad
    def loss(gain):
        outcome = run_once(stages_of(KEY, problem, lambda image, sigma: gain * image))
        held, free = (
            error_in_db(one, problem.window, FULL)[0]
            for one in (outcome, outcome._replace(misfit=np.ones(1)))
        )
        return held - free

    (below, _), (value, slope), (above, _) = map(loss, (0.09, 0.1, 0.11))
    assert value > 3 and float(slope) == pytest.approx(float(above - below) / 0.02, rel=0.2) and slope < 0


def test_it_refuses_what_does_not_fit():
    with pytest.raises(jd.InputError, match=r"needs \(coil, row, column\)"):
        jd.reconstruction_loss(KEY, first(jd.prepare(FULL, MASK)), jd.load_prior(), FULL[0])
    with pytest.raises(jd.InputError, match="one slice"):
        jd.reconstruction_loss(KEY, first(jd.prepare([FULL] * 2, MASK, frames=True)), jd.load_prior(), FULL)
