import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jointdiff_jax as jd
from jointdiff_jax.training.objective import Batch, add_noise, weighted_error
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.step import make_optimizer
from jointdiff_jax.training.tasks.denoising import DenoisingTask
from tests.training.builders import TINY, TINY_COMPACT, TINY_NCSNPP, flat, random_network, stepper


def batch_of(channels, count=4):
    images = np.random.default_rng(0).random((count, 8, 8, channels), np.float32)
    return Batch(images, (np.arange(count) % 2 == 1) & (channels == 2))


def test_noise_levels_are_log_uniform_and_spare_a_real_images_imaginary_part():
    batch, noise = batch_of(2, 2000), resolve_config().noise
    noisy, sigma = map(
        np.asarray, jax.jit(lambda: add_noise(jax.random.key(0), batch, noise.sigma, noise.complex_sigma))()
    )
    for levels, (low, high) in ((sigma[::2, 0], noise.sigma), (sigma[1::2, 1], noise.complex_sigma)):
        np.testing.assert_allclose(
            np.log(np.sort(levels) / low) / np.log(high / low), np.linspace(0, 1, 1000), atol=0.01
        )
    np.testing.assert_array_equal(noisy[::2, ..., 1], batch.images[::2, ..., 1])
    assert np.std((noisy - batch.images)[..., 0] / sigma[:, :1, None]) == pytest.approx(1, abs=0.01)


def test_score_weighting_is_denoising_score_matching():
    clean, sigma = batch_of(1).images, np.float32([[0.01], [0.3], [2], [300]])
    level = sigma[:, None, None]
    noisy = clean + level * np.random.default_rng(1).standard_normal(clean.shape, np.float32)
    score = np.cos(noisy) / level
    expected = np.mean(level**2 * (score - (clean - noisy) / level**2) ** 2)
    loss = weighted_error(noisy + level**2 * score, clean, sigma, "score")
    assert float(loss) == pytest.approx(expected, rel=1e-4)


def test_the_learning_rate_rises_stays_and_falls():
    overrides = ["steps=8", "optimizer.warmup_steps=2"]
    optimizer = optimizer_of(resolve_config(overrides=[*TINY, *overrides]))
    state, rates, update_of = optimizer.init(jnp.zeros(())), [], jax.jit(optimizer.update)
    for _ in range(8):
        update, state = update_of(jnp.float32(0.5), state, jnp.zeros(()))  # Adam moves by the rate itself
        rates.append(-float(update) / 0.01)
    np.testing.assert_allclose(rates, [0.5, 1, 1, 1, 1, 0.75, 0.5, 0.25], rtol=1e-3)


def optimizer_of(config):
    return make_optimizer(DenoisingTask(None, config))


def test_a_step_moves_the_average_by_the_momentum():
    step, state = stepper(
        random_network({"name": "compact", "widths": [4]}), "steps=9000", "optimizer.ema=0.9"
    )
    before = jax.tree.map(np.array, state._replace(step=np.int32(1000)))
    after, _ = step(before, batch_of(2))
    assert np.abs(flat(after.weights) - flat(before.weights)).max() == pytest.approx(0.01, rel=0.02)
    np.testing.assert_allclose(
        flat(after.average), 0.9 * flat(before.average) + 0.1 * flat(after.weights), atol=1e-6
    )


@pytest.mark.parametrize(
    ("architecture", "optimizer", "options"),
    [
        ({**TINY_COMPACT, "widths": [40]}, "muon", {}),
        (TINY_NCSNPP, "adam", {"dtype": "bfloat16", "remat": True}),
    ],
)
def test_the_step_lowers_for_cuda(architecture, optimizer, options):
    step, state = stepper(network := random_network(architecture, **options), f"optimizer.name={optimizer}")
    whole = jax.jit(
        lambda state, batch: step._updated(state, step._task.terms(network, None)[0](state, batch, 0), 0)
    )
    exported = jax.export.export(whole, platforms=["cuda"])(state, batch_of(network.channels))
    assert exported.platforms == ("cuda",)
    assert "convolution" in exported.mlir_module()
    # Weights and the optimiser keep their precision whatever the network computes in.
    assert [a.dtype for a in exported.out_avals[:-1]] == [leaf.dtype for leaf in jax.tree.leaves(state)]


def first_update(gradient, *overrides):
    """What the optimiser adds to zero weights, over the learning rate."""
    optimizer = optimizer_of(resolve_config(overrides=[*TINY, *overrides]))
    weights = jax.tree.map(jnp.zeros_like, gradient)
    return jax.jit(optimizer.update)(gradient, optimizer.init(weights), weights)[0] / 0.01


def test_muon_descends_along_the_orthogonalised_gradient():
    gradient = np.random.default_rng(0).standard_normal((3, 3, 40, 36), np.float32)
    left, _, right = np.linalg.svd(gradient.reshape(-1, 36), full_matrices=False)
    update = np.ravel(first_update(gradient, "optimizer.name=muon"))
    assert np.corrcoef(update, -(left @ right).ravel())[0, 1] > 0.98
    assert update.std() == pytest.approx(0.2, rel=0.2)


def test_a_huge_gradient_counts_as_one_at_the_clipping_bound():
    optimizer = optimizer_of(resolve_config(overrides=[*TINY, "optimizer.clip_norm=2"]))

    def second_update(first):
        _, state = optimizer.update(jnp.float32(first), optimizer.init(jnp.zeros(())), jnp.zeros(()))
        return float(optimizer.update(jnp.float32(-1), state, jnp.zeros(()))[0])

    assert second_update(1e4) == pytest.approx(second_update(2), rel=1e-4)
    assert second_update(1.5) != pytest.approx(second_update(2), rel=0.1)


def test_each_step_draws_its_own_noise_and_the_loss_is_weighted_as_the_recipe_says():
    network = random_network({"name": "compact", "widths": [4]})

    def losses(weighting):
        step, state = stepper(network, f"noise.weighting={weighting}", "noise.sigma=0.2,0.2")
        batch = batch_of(2)._replace(is_complex=np.zeros(4, bool))
        return np.array([step.total(state._replace(step=np.int32(n)), batch).loss for n in (0, 1, 0)])

    balanced = losses("balanced")
    assert balanced[0] == balanced[2] != balanced[1]
    np.testing.assert_allclose(balanced / losses("score"), (100 / 0.2 + 10) * 0.2**2, rtol=1e-4)


def test_balanced_weighting_weighs_each_example_by_its_own_noise():
    clean, sigma = batch_of(1, 2).images, np.float32([[0.01], [10]])
    wrong_by = np.float32([0.1, 2])[:, None, None, None]
    loss = weighted_error(clean + wrong_by, clean, sigma, "balanced")
    assert float(loss) == pytest.approx((0.01 * 10_010 + 4 * 20) / 2, rel=1e-4)


@pytest.mark.parametrize("kind", [np.float32, np.complex64])
def test_the_public_loss_of_a_network_that_changes_nothing_is_the_noises_own(kind):
    prior, images = jd.new_prior("ncsnpp", widths=(4,), blocks=1), np.ones((8, 16, 16), kind)
    if kind is np.complex64:
        with pytest.raises(jd.InputError, match="only real images"):
            jd.score_matching_loss(jax.random.key(0), prior, images)
        return
    loss, gradient = jax.jit(jax.value_and_grad(jd.score_matching_loss, 1))(jax.random.key(0), prior, images)
    assert loss == pytest.approx(1, abs=0.1)  # its last layer starts at zero
    assert flat(gradient.network.tail).any() and not flat(gradient.network.frequencies).any()
