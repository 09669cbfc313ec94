import numpy as np
import pytest

from jointdiff_jax.pipeline.finish.statistics import _line_phase, beyond_noise
from jointdiff_jax.pipeline.options import METHODS
from jointdiff_jax.pipeline.verdict import STATISTICS, Symptoms, cause_names, judge, suspects_lines

# Mostly what real scans gave: whether on the grid, unexplained, data_fit, ring_residual, and the right cause.
MEASURED = {
    "a radial heart": (False, 0.242, 2.05, 0, ""),
    "that heart, with phase errors": (False, 0.356, 2.89, 0, "residual"),
    "a spiral heart": (False, 0.174, 1.81, 0, ""),
    "a phantom, with shuffled spokes": (False, 0.401, 1.97, 0, "residual"),
    "spokes that leave a little too much": (False, 0.2, 2.6, 0, "residual"),
    "a noisy head": (True, 0.654, 1.0, 0, ""),
    "the end of a slab": (True, 0.512, 1.07, 0, ""),
    "its other end": (True, 0.432, 1.29, 0.127, ""),
    "a head with spikes": (True, 0.172, 2.43, 0.046, "residual"),
    "a head with a ghost": (True, 0.151, 1.26, 0.182, "residual"),
}


def symptoms(is_cartesian=True, **found):
    found = dict.fromkeys(STATISTICS, 0.0) | found
    return Symptoms(METHODS["fast"], found | beyond_noise(found), np.False_, is_cartesian)


@pytest.mark.parametrize("name", MEASURED)
def test_the_bounds_part_sound_scans_from_flawed_ones(name):
    is_cartesian, unexplained, fit, ring, cause = MEASURED[name]
    case = symptoms(is_cartesian, unexplained=unexplained, data_fit=fit, ring_residual=ring)
    assert cause_names(judge(case)) == cause


@pytest.mark.parametrize(
    ("line_phase", "odds", "cause"),
    [(0.015, -1, ""), (0.015, 1, "lines"), (0.0, 1, "shading"), (0.04, -1, "lines")],
)
def test_a_faint_sign_names_the_cause_of_what_the_critic_doubts(line_phase, odds, cause):
    assert cause_names(judge(symptoms(line_phase=line_phase, false_structure=odds))) == cause


def test_lines_that_disagree_mark_every_method_alike_and_may_be_due_to_a_reference():
    case = symptoms(line_phase=0.031)
    assert cause_names(judge(case._replace(method=METHODS["tv"]))) == "lines"
    assert cause_names(judge(case._replace(has_reference=np.True_))) == "residual"


@pytest.mark.parametrize(("samples", "least", "most"), [(1, 0, 0.015), (12, 0.05, 0.1)])
def test_a_turned_line_counts_but_a_stray_sample_does_not(samples, least, most):
    mask = np.zeros((12, 12), bool)
    mask[:9], mask[10, :samples] = True, True
    model = np.ones((8, 12, 12), np.complex64) * mask
    kspace = model * np.exp(0.3j * (np.arange(12) == 10))[:, None]
    assert least <= float(_line_phase(kspace, kspace - model).max()) < most


@pytest.mark.parametrize(("ring", "is_suspect"), [(0.057, False), (0.09, True)])
def test_what_the_prior_smooths_away_sets_off_no_mending(ring, is_suspect):
    case = symptoms(ring_residual=ring, unexplained=0.067, data_fit=0.82, false_structure=1)
    assert cause_names(judge(case)) == ("residual" if is_suspect else "shading")
    assert suspects_lines(case) == is_suspect
