import numpy as np
import pytest

from jointdiff_jax.evaluation.patterns import sampling_for
from jointdiff_jax.io import Scan
from jointdiff_jax.sampling.trajectories import golden_angle_radial, spiral

SHAPE = (21, 30)


def scan(**facts):
    return Scan(shape=(1, 2, *SHAPE), read_slice=lambda _number: np.ones((2, *SHAPE)), **facts)


@pytest.mark.parametrize(("name", "make"), [("golden3", golden_angle_radial), ("spiral3", spiral)])
def test_patterns_off_the_grid_are_their_trajectories(name, make):
    np.testing.assert_array_equal(sampling_for(name, scan()).trajectory, make(3, SHAPE))


def test_one_spoke_touches_one_column():
    sampling = sampling_for("golden1", scan())
    assert sampling.mask[:, 15].all() and sampling.acceleration == 30


def test_padding_is_neither_sampled_nor_counted():
    support = np.zeros(SHAPE, bool)
    support[:, 3:27] = True
    sampling = sampling_for("cartesian4", scan(support=support))
    assert sampling.acceleration == 4 and not sampling.mask[~support].any()


def test_calibration_lines_of_a_raw_file_are_rows():
    scan = Scan(shape=(1, 2, 50, 32), read_slice=None, phase_axis=0)
    sampling = sampling_for("cartesian4_acl12", scan)
    assert (sampling.mask == sampling.mask[:, :1]).all()
    assert 6 <= sampling.calibration_lines <= 8
