import dataclasses

import jax
import numpy as np
import pytest
from jointdiff_jax.training.steps import unrolled
from jointdiff_jax.training.steps.scans import Kind, simulate

from jointdiff_jax import load_prior
from jointdiff_jax.evaluation.simulation import sample_head
from jointdiff_jax.physics.masks import missing_neighbours
from jointdiff_jax.training.config import default_config


def scan_of(kind, seed):
    data = default_config().data
    data.zoom = (2.0, 2.0)
    return simulate(sample_head(), kind, data, np.random.default_rng(seed))


@pytest.mark.parametrize("pattern", ["columns", "rows", "points", "separate"])
def test_simulated_scans_can_be_solved_and_differ(pattern):
    scans = [scan_of(Kind((40, 40), 4, pattern), seed) for seed in range(6)]
    for scan in scans:
        assert np.isfinite(scan.kspace).all() and 0.05 < scan.mask.mean() < 0.7
        assert (missing_neighbours(scan.mask) == 0) == (scan.calibration is None)
    assert len({scan.kspace.tobytes() for scan in scans}) == 6


def test_the_gradient_through_the_steps_is_that_of_the_loss():
    kind, prior, key = Kind((40, 40), 2, "columns"), load_prior(), jax.random.key(0)
    example = unrolled.example_of(scan_of(kind, 1), kind, steps=2, temperature=0.0)
    _, gradient = unrolled.run_gradient(key, prior, example)
    direction = gradient.guide["base"] / np.linalg.norm(gradient.guide["base"])

    def loss(distance):
        moved = dataclasses.replace(
            prior, guide=prior.guide | {"base": prior.guide["base"] + distance * direction}
        )
        physical, virtual, state = unrolled._begin(key, example)
        for index in range(2):
            state, _ = unrolled._step(False, moved, state, (key, index, virtual, None, example.settings))
        return jax.jit(unrolled._loss)(state, physical, virtual, example)[0]

    # The situation, the preconditioner and the forecast's target are held fixed, so it is not exact.
    assert (loss(0.01) - loss(-0.01)) / 0.02 == pytest.approx(
        np.linalg.norm(gradient.guide["base"]), rel=0.25
    )
