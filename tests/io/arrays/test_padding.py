import numpy as np
import pytest

from jointdiff_jax.io.arrays.padding import find_support
from jointdiff_jax.sampling.patterns import make_mask


@pytest.mark.parametrize("pattern", ["cartesian1", "equispaced4", "cartesian3"])
def test_wide_borders_on_both_sides_are_padding(pattern):
    support = find_support(np.pad(make_mask(pattern, (32, 168)), ((0, 0), (44, 44))))
    assert not support[:, :44].any()
    assert not support[:, -44:].any()
    assert support[:, 56:200].all()


def test_a_border_on_one_side_is_partial_fourier():
    assert find_support(np.pad(np.ones((32, 40), bool), ((0, 0), (24, 0)))) is None


def test_partial_fourier_inside_padding_stays_in_the_support():
    support = find_support(np.pad(np.ones((32, 40), bool), ((0, 0), (24, 8))))
    assert np.flatnonzero(support[0]).tolist() == list(range(8, 64))


@pytest.mark.parametrize(
    "pattern", ["cartesian4", "cartesian8", "swapped4", "equispaced8", "gaussian8", "radial11"]
)
def test_chance_gaps_are_not_padding(pattern):
    for seed in range(40):
        assert find_support(make_mask(pattern, (96, 128), seed=seed)) is None


def test_lines_that_thin_out_are_not_padding():
    rng = np.random.default_rng(0)
    density = np.exp(-0.5 * (np.arange(-128, 128) / 38) ** 2)
    for _ in range(50):
        mask = np.zeros((8, 256), bool)
        mask[:, rng.choice(256, 64, replace=False, p=density / density.sum())] = True
        assert find_support(mask) is None
