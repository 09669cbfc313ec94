import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.sampling.trajectories import golden_angle_radial, spiral

SHAPES = [(32, 32), (45, 28)]


def points(trajectory):
    return trajectory[..., 0] + 1j * trajectory[..., 1]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("make", [golden_angle_radial, spiral])
def test_every_shot_meets_the_centre_and_the_edge_at_twice_the_nyquist_rate(make, shape):
    trajectory = make(5, shape)
    radius = np.abs(points(trajectory))
    assert trajectory.shape[::2] == (5, 2) and trajectory.dtype == np.float32
    assert (radius.min(1) == 0).all()
    assert (radius.max(1) > 0.49).all() and radius.max() <= 0.5 + 1e-6
    assert np.abs(np.diff(points(trajectory))).max() <= 1.001 / (2 * max(shape))


def test_spokes_turn_by_the_golden_angle():
    ends = points(golden_angle_radial(9, (20, 20)))[:, -1]
    np.testing.assert_allclose(np.angle(ends[1:] / ends[:-1], deg=True), 111.246, atol=1e-3)


def test_the_spiral_is_as_dense_as_documented():
    interleaves, side = 20, 480
    arms = points(spiral(interleaves, (side, side)))
    assert np.unwrap(np.angle(arms[0]))[-1] / (2 * np.pi) == pytest.approx(6, abs=0.01)
    gap = np.abs(arms[1:] - arms[0, -1]).min()
    assert gap * side == pytest.approx(side / (6 * interleaves), rel=0.05)


@pytest.mark.parametrize("count", [0, -1, 2.5, 10**6])
@pytest.mark.parametrize("make", [golden_angle_radial, spiral])
def test_impossible_counts_are_refused(make, count):
    with pytest.raises(InputError, match="whole number from 1"):
        make(count, (16, 16))
