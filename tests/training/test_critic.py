import dataclasses

import numpy as np
import pytest

import jointdiff_jax as jd
from jointdiff_jax.prior.critic import MAPS, NUMBERS, Evidence, critique, default_critic, new_critic
from jointdiff_jax.training.critic import Case, calibrated, falseness_of, trained
from tests.reference import regular_lines, small_scan


def case(seed):
    """The first map tells the error's size, and the second has a blob where there is a false structure."""
    rng, maps = np.random.default_rng(seed), np.zeros((19, 18, MAPS), np.float32)
    maps[..., 0] = np.linspace(-1, 1, 18) * rng.choice([-1, 1])
    maps[4:8, 9:13, 1] = seed % 2
    error = rng.exponential(0.02 * np.exp(maps[..., 0]))
    return Case(
        Evidence(maps, np.zeros(NUMBERS, np.float32)), error, 3 * maps[..., 1], np.ones((19, 18), bool), {}
    )


def test_the_critic_learns_the_mean_error_and_the_false_places_and_is_calibrated():
    critic = calibrated(trained(new_critic(0), list(map(case, range(60))), 400, 3e-3), [case(70), case(71)])
    sound, wrong = (critique(critic, case(seed).evidence) for seed in (80, 81))
    assert np.abs(np.log(sound.error / 0.02) - case(80).evidence.maps[..., 0]).mean() < 0.15
    assert sound.odds.max() < 0 and ((wrong.odds > 0) == (case(81).falseness > 1)).mean() > 0.97
    assert (wrong.odds[4:8, 9:13] > 0).all()
    assert critic["coverage"] == pytest.approx(np.log(10), rel=0.15)  # an exponential's ninth decile


def test_a_spot_is_false_in_flat_tissue_but_not_at_an_edge_in_air_or_within_the_noise():
    truth, found = np.pad(np.ones((40, 40)), 10), []
    for row, noise in ((30, 0), (10, 0), (3, 0), (30, 1)):
        image = truth.copy()
        image[row - 1 : row + 2, 29:32] += 0.4
        found.append(falseness_of(image, truth, noise).max() > 1)
    assert found == [True, False, False, False]


def test_a_priors_own_critic_is_stored_and_sets_its_error_bar(tmp_path):
    critic = {**default_critic(), "coverage": 3 * default_critic()["coverage"]}
    jd.save_prior(dataclasses.replace(jd.load_prior(), critic=critic), tmp_path / "prior.npz")
    usual, own = (
        jd.reconstruct(small_scan() * regular_lines(60, 2, 12), prior=prior).error_bar
        for prior in (None, tmp_path / "prior.npz")
    )
    np.testing.assert_allclose(own, 3 * usual, rtol=1e-3)
