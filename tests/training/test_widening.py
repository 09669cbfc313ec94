import jax
import numpy as np
import pytest

from jointdiff_jax import InputError, load_prior, save_prior
from jointdiff_jax.prior.guide import CONDITIONING, INPUT_MAPS
from jointdiff_jax.training.overrides import resolve_config
from jointdiff_jax.training.run.provenance import plain_recipe
from jointdiff_jax.training.tasks.sampler import SamplerTask
from tests.reference import random_complex, relative_error
from tests.training.builders import TINY_NCSNPP, random_prior, train, write_images

rng = np.random.default_rng(0)
INPUTS = (
    0.3 * random_complex((21, 19)).astype(np.complex64),
    np.float32(0.1),
    rng.standard_normal((21, 19, INPUT_MAPS), np.float32),
    rng.standard_normal(CONDITIONING, np.float32),
)
guided = jax.jit(lambda prior: prior.guided(*INPUTS))


def started(*overrides):
    config = resolve_config(overrides=overrides, init=load_prior(), model="fast")
    return SamplerTask(None, config).starting_network(load_prior()).as_prior()


def test_a_wider_network_computes_the_same_and_its_new_channels_can_learn():
    wide = started("network.widths=52,64,112")
    assert wide.parameter_count > 1.1 * load_prior().parameter_count
    for found, expected in zip(guided(wide), guided(load_prior()), strict=True):
        assert relative_error(found, expected) < 1e-5
    gradient = jax.jit(jax.grad(lambda prior: abs(guided(prior)[0]).sum()))(wide).network
    assert np.abs(gradient.tail.kernel[...][:, :, 48:]).min() > 0
    assert np.abs(gradient.encoder[2].second.kernel[...][:, :, 96:, :96]).max((0, 1, 3)).min() > 0


def test_bfloat16_is_near_float32_and_keeps_float32_outside():
    half = started("compute.dtype=bfloat16")
    assert {leaf.dtype for leaf in jax.tree.leaves(half)} == {np.dtype("float32")}
    (image, hidden), expected = guided(half), guided(load_prior())
    assert (image.dtype, hidden.dtype) == (np.complex64, np.float32)
    assert 1e-5 < relative_error(image, expected[0]) < 0.02


@pytest.mark.parametrize("widths", ["48,60,128", "48,64,96,128"])
def test_a_narrower_or_deeper_network_is_refused(widths):
    with pytest.raises(InputError, match="may get wider"):
        started(f"network.widths={widths}")


def test_ncsnpp_is_not_widened():
    with pytest.raises(InputError, match="--init fixes the network"):
        resolve_config(overrides=["network.widths=8,16"], init=random_prior(TINY_NCSNPP))


def test_a_recipe_widens_but_not_in_a_run_that_began_narrow(tmp_path):
    (file := tmp_path / "wide.py").write_text("get_config = lambda: {'network': {'widths': (64, 96, 128)}}")
    wide, narrow = (resolve_config(recipe, init=load_prior()) for recipe in (file, None))
    for config in (wide, narrow):
        assert resolve_config(file, init=load_prior(), resumed=plain_recipe(config)).network == config.network
    assert (tuple(wide.network.widths), tuple(narrow.network.widths)) == ((64, 96, 128), (48, 64, 96))


def test_a_widened_run_resumes_and_its_prior_opens(tmp_path):
    start = random_prior({"name": "compact", "widths": [4]})
    save_prior(start, tmp_path / "start.npz")
    images, flags = write_images(tmp_path / "images"), ["--init", str(tmp_path / "start.npz")]
    for steps in (1, 2):
        assert train(images, tmp_path / "run", "network.widths=8", f"steps={steps}", flags=flags) == 0
    assert load_prior(tmp_path / "run/prior.npz").architecture["widths"] == [8]
