import jax
import numpy as np
import pytest

from jointdiff_jax.physics.kernels import Lattice, lattice_of, predict, predict_residual
from tests.reference import random_complex, regular_lines, relative_error

# Coils that are plane waves: each holds the same k-space, moved by its own offset.
BASE = random_complex((41, 46))
KSPACE, OTHER = (
    np.stack([np.roll(base, offset, (0, 1)) for offset in np.ndindex(2, 3)])
    for base in (BASE, random_complex(BASE.shape, 1))
)
INSIDE = np.pad(np.ones((33, 38), bool), 4)


@pytest.mark.parametrize(
    "mask",
    [
        regular_lines(46, 3),
        regular_lines(41, 2)[:, None],
        np.outer(regular_lines(41, 2), regular_lines(46, 2)),
    ],
    ids=["columns", "rows", "both"],
)
def test_samples_that_other_coils_hold_are_predicted_from_another_contrast(mask):
    predicted = predict(KSPACE * mask, INSIDE, OTHER)
    assert relative_error(predicted, KSPACE * (INSIDE & ~mask)) < 1e-3


@pytest.mark.parametrize(
    ("mask", "lattice"), [(regular_lines(46, 3, 6), (1, 3)), (regular_lines(41, 2)[:, None], (0, 2))]
)
def test_of_a_residual_signal_is_passed_on_and_noise_is_not(mask, lattice):
    mask, noise = np.broadcast_to(mask, BASE.shape), random_complex(KSPACE.shape, 2)
    assert lattice_of(mask) == lattice
    predicted = jax.jit(lambda residual: predict_residual(residual, mask, OTHER, Lattice(*lattice)))
    assert np.linalg.norm(predicted(noise)) < 0.01 * np.linalg.norm(noise)
    regular = INSIDE & (np.abs(np.arange(46) - 23) > 4)  # beside the centre, a gap is narrower
    assert relative_error(regular * predicted(KSPACE + 0.01 * noise), KSPACE * (regular & ~mask)) < 0.02
    assert not np.asarray(predicted(KSPACE))[:, mask].any()


def test_random_lines_and_full_data_have_no_lattice():
    lines = np.random.default_rng(0).random(46) < 0.5
    assert lattice_of(np.broadcast_to(lines, BASE.shape)) is lattice_of(np.ones(BASE.shape, bool)) is None
