"""`prepare` and `solve` are the whole product, under the transformations that JAX users apply."""

import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jointdiff_jax as jd
from jointdiff_jax.evaluation.simulation import simulate_scan
from jointdiff_jax.metrics import psnr
from jointdiff_jax.pipeline import schedule
from jointdiff_jax.pipeline.driver import stages_of
from jointdiff_jax.pipeline.prepare import frames
from jointdiff_jax.pipeline.verdict import CAUSES, CHECKS
from tests.pipeline import scans
from tests.pipeline.scans import LINES, SCANS, arguments_of
from tests.reference import assert_above, random_complex, regular_lines, relative_error, rss_image, small_head

KEY = jax.random.key(0)


def first(tree):
    return jax.tree.map(lambda leaf: leaf[0], tree)


def shrink(image, sigma):
    """A Gaussian prior, which compiles at once."""
    return image / (1 + sigma**2)


def assert_same(solution, result):
    tissue = result.image > 0.3 * result.image.max((-2, -1), keepdims=True)
    for name in ("image", "data_fit", "noise_level", "std", "error_bar", "sensitivities"):
        if (expected := getattr(result, name)) is not None:
            weights = tissue[:, None] if name == "sensitivities" else 1
            for found, wanted in zip(getattr(solution, name) * weights, expected * weights, strict=True):
                floor = 1e-5 * (name == "data_fit")  # an untrained VarNet leaves only rounding
                assert np.linalg.norm(found - wanted) <= 3e-3 * np.linalg.norm(wanted) + floor, name
    assert np.abs(np.exp(1j * solution.phase) - np.exp(1j * result.phase))[tissue].max() < 0.01
    assert solution.poor_fit_cause.tolist() == result.poor_fit_cause.tolist()
    assert solution.poor_fit.tolist() == result.poor_fit.tolist()


@pytest.mark.parametrize("name", ["many coils", "samples"])
def test_jit_of_vmap_gives_what_reconstruct_gives_even_in_64_bit_mode(name):
    kspace, options = SCANS[name]()
    with warnings.catch_warnings(action="ignore"):
        result = jd.reconstruct(kspace, **options, mend=False)
    # One case gets the code generator that users get, which conftest.py switches off.
    is_usual = name == "samples" and "fusion_emitters" in os.environ["XLA_FLAGS"]
    usual = {"xla_cpu_use_fusion_emitters": True} if is_usual else None
    over_slices = jax.jit(jax.vmap(jd.solve, (None, 0, None)), compiler_options=usual)
    with jax.enable_x64(True):
        solution = jax.device_get(over_slices(jax.random.key(options.get("seed", 0)), *arguments_of(name)))
    assert solution.image.dtype == np.float32
    assert_same(first(solution) if solution.image.ndim == 4 else solution, result)
    if name == "many coils":  # so that this case does take those ways
        problem, _ = arguments_of(name)
        assert result.echo_offset.tolist() == [[4, 0], [0, 0]] and result.statistics["unexplained"][0] < 0.03
        assert problem.window.mixing.to_virtual.shape == (2, 8, 12) and problem.window.lattice == (1, 2)
        assert problem.window.frames.operator.in_use[:, 0, 1].tolist() == [0, 1]


def test_a_long_series_goes_window_by_window_from_its_first_bright_frame(monkeypatch):
    monkeypatch.setattr(frames, "LONGEST_WINDOW", 2)
    monkeypatch.setattr(frames, "_LONGEST_UNCOUPLED", 1)
    kspace, options = scans.frames(5), {"frames": True, "steps": 2, "prior": shrink, "mend": False}
    kspace[:2] = 1e-3 * random_complex(kspace[:2].shape) * (kspace[:2] != 0)
    with warnings.catch_warnings(action="ignore"):
        result = jd.reconstruct(kspace, **options)
        alone = jd.reconstruct(kspace[2:4], **options)
    assert relative_error(result.image[2:4], alone.image) < 1e-4
    solution = jax.jit(jd.solve, static_argnums=2)(KEY, first(jd.prepare(kspace, **options)), shrink)
    assert relative_error(solution.image, result.image) < 1e-3


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_the_gradient_in_a_prior_is_its_finite_difference_and_an_empty_slice_adds_nothing(method):
    kspace = np.stack([scans.FULL[0], 0 * scans.FULL[0]])[..., 19:43, 20:40]
    problem = jd.prepare(kspace * regular_lines(20, 2, 6), method=method, steps=2)

    @jax.jit
    @jax.value_and_grad
    def loss(gain):
        images = jax.vmap(jd.solve, (None, 0, None))(KEY, problem, lambda *noisy: gain * shrink(*noisy)).image
        return ((images - rss_image(kspace)) ** 2).sum()

    assert float(loss(0.8)[1]) == pytest.approx(float(loss(0.81)[0] - loss(0.79)[0]) / 0.02, rel=0.03)


def test_the_steps_follow_the_prior_that_solve_is_given():
    problem = first(jd.prepare(LINES))
    assert [stages_of(KEY, problem, prior).method.steps for prior in (jd.load_prior(), shrink)] == [16, 32]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jd.solve(KEY, jd.prepare(LINES), shrink), "slice axis"),
        (lambda: jd.solve(KEY, first(jd.prepare(LINES)), None), "load_prior"),
        (lambda: jd.solve(KEY, first(jd.prepare(LINES, method="varnet")), shrink), "load_varnet"),
        (lambda: jax.jit(jd.prepare)(LINES), "outside of jit"),
        (lambda: jd.prepare(LINES * np.nan), "NaN"),
    ],
)
def test_a_wrong_call_names_its_remedy(call, words):
    with pytest.raises(jd.InputError, match=words):
        call()


def test_an_image_that_is_not_finite_is_marked():
    with pytest.warns(jd.DataFitWarning, match="not finite"):
        result = jd.reconstruct(LINES[0], prior=lambda image, sigma: image * jnp.nan, steps=1)
    assert result.poor_fit_cause == "diverged"


def test_each_cause_has_a_check():
    assert {check.cause for check in CHECKS} == set(CAUSES)


def test_slices_of_several_kinds_share_one_set_of_programs_at_no_loss(monkeypatch):
    heads = small_head(), np.roll(small_head(), 22, 1), np.roll(small_head(), 22, 0), 0 * small_head()
    full = np.stack([simulate_scan(head, coils=4, noise=0.003) for head in heads[:3]])
    kspace = np.concatenate([full, 0.003 * random_complex(full[:1].shape)]) * (LINES[0, 0] != 0)
    real, seen = schedule.programs_for, set()
    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(schedule, "programs_for", lambda *given: seen.add(found := real(*given)) or found)
        together = jd.reconstruct(kspace)
    assert len(seen) == 1 and together.settings["row_margin"] == together.settings["column_margin"] == 0.15
    alone = jd.reconstruct(kspace[[0, 0]])
    assert alone.settings["column_margin"] == jd.prepare(kspace[[0, 3]]).window.frames.operator.shares[1] == 0
    assert_above(psnr(together.image[0], rss_image(full[0])) - psnr(alone.image[0], rss_image(full[0])), -0.1)
