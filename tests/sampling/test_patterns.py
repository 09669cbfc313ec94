import contextlib

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st

from jointdiff_jax.errors import InputError
from jointdiff_jax.physics.masks import acceleration
from jointdiff_jax.sampling.patterns import make_mask


@pytest.mark.parametrize("shape", [(128, 96), (97, 131)])
@pytest.mark.parametrize(
    ("pattern", "factor"),
    [
        ("cartesian4", 4),
        ("cartesian8", 8),
        ("swapped2.5", 2.5),
        ("equispaced4", 4),
        ("gaussian4", 4),
        ("poisson6", 6),
        ("radial6", 6),
    ],
)
def test_reaches_the_acceleration_and_keeps_the_centre(pattern, factor, shape):
    mask = make_mask(pattern, shape)
    assert (mask.shape, mask.dtype) == (shape, bool)
    assert mask[shape[0] // 2, shape[1] // 2]
    assert acceleration(mask) == pytest.approx(factor, rel=0.06)


@pytest.mark.parametrize(
    ("pattern", "lines"), [("cartesian4", 29), ("cartesian4_acl4", 15), ("equispaced8", 15)]
)
def test_the_centre_is_fastmris(pattern, lines):
    always = np.all([make_mask(pattern, (4, 368), seed=seed)[0] for seed in range(20)], axis=0)
    start = (368 - lines + 1) // 2
    assert np.flatnonzero(always).tolist() == list(range(start, start + lines))


def test_swapped_keeps_rows_instead_of_columns():
    assert (make_mask("swapped4", (64, 48)) == make_mask("cartesian4", (48, 64)).T).all()


def test_equispaced_lines_are_evenly_spread():
    assert set(np.diff(np.flatnonzero(make_mask("equispaced4_acl0", (4, 64))[0]))) == {4}


def test_gaussian_density_falls_outwards():
    mask = make_mask("gaussian4", (128, 128))
    assert mask[48:80, 48:80].mean() > 10 * mask[:32, :32].mean()


def test_poisson_samples_keep_apart_and_leave_no_wide_gap():
    mask, rim = make_mask("poisson8", (97, 131)), np.ones((97, 131), bool)
    rim[20:-20, 27:-27] = False
    neighbours = scipy.ndimage.convolve(mask.astype(int), np.ones((3, 3)), mode="constant")
    assert (neighbours[mask & rim] == 1).all() and mask[~rim].mean() > 2 * mask[rim].mean()
    assert scipy.ndimage.distance_transform_edt(~mask).max() < 4.5


def test_the_papers_45_spokes_accelerate_about_11_times():
    assert acceleration(make_mask("spokes45", (640, 368))) == pytest.approx(11, rel=0.1)


@pytest.mark.parametrize("pattern", ["cartesian4", "gaussian4", "poisson4"])
def test_the_seed_decides(pattern):
    first, again, other = (make_mask(pattern, (64, 64), seed=seed) for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_padding_does_not_count():
    support = np.arange(16) >= 8
    assert acceleration(np.tile(support, (4, 1)), support) == 1


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("hexagon4", "not a sampling pattern"),
        ("cartesian0.5", "at least 1"),
        ("cartesian8_acl20", "centre alone"),
        ("cartesian1000", "keeps none"),
        ("gaussian2_acl200", "at most 100"),
        ("radial500", "single spoke"),
        ("radial4_acl8", "no calibration"),
        ("spokes2.5", "whole number"),
    ],
)
def test_impossible_requests(pattern, cause):
    with pytest.raises(InputError, match=cause):
        make_mask(pattern, (64, 64))


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    st.from_regex(
        r"(cartesian|swapped|equispaced|gaussian|radial|spokes)[0-9]{1,2}(_acl[0-9]{1,3})?", fullmatch=True
    ),
    st.tuples(st.integers(4, 24), st.integers(4, 24)),
)
def test_any_request_gives_samples_or_a_refusal(pattern, shape):
    with contextlib.suppress(InputError):
        mask = make_mask(pattern, shape)
        assert mask.shape == shape
        assert mask.any()


def test_regular_lines_pass_through_the_middle_and_have_a_centre():
    lines = np.flatnonzero(make_mask("regular3", (5, 131))[2]) - 65
    assert set(lines) == {*range(-63, 66, 3), *range(-12, 12)}
    assert np.flatnonzero(make_mask("regular4_acl0", (3, 9))[0]).tolist() == [0, 4, 8]
    with pytest.raises(InputError, match="whole number"):
        make_mask("regular2.5", (9, 99))
