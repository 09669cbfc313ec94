import numpy as np
import pytest

from jointdiff_jax.physics.kernels import predict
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


def test_of_a_residual_signal_is_passed_on_and_noise_is_not():
    mask, noise = regular_lines(46, 2), random_complex(KSPACE.shape, 2)
    assert np.linalg.norm(predict(noise * mask, INSIDE, OTHER, is_residual=True)) < 0.01 * np.linalg.norm(
        noise
    )
    predicted = predict((KSPACE + 0.01 * noise) * mask, INSIDE, OTHER, is_residual=True)
    assert relative_error(predicted, KSPACE * (INSIDE & ~mask)) < 0.01
