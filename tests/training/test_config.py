import re
from pathlib import Path

import pytest

from jointdiff_jax import load_prior
from jointdiff_jax.errors import InputError
from jointdiff_jax.training.checks import check_fields
from jointdiff_jax.training.config import default_config
from jointdiff_jax.training.data.catalogue import find_files
from jointdiff_jax.training.overrides import resolve_config
from tests.training.builders import TINY_NCSNPP, random_prior

CONFIGS = Path(__file__).parents[2] / "configs"


def test_overrides_take_the_type_of_their_field():
    overrides = ["steps=1e3", "noise.sigma=0.1,5", "data.augment=false", "card.name=7", "optimizer.ema=0"]
    config = resolve_config(overrides=overrides)
    values = (config.steps, config.noise.sigma, config.data.augment, config.card.name, config.optimizer.ema)
    assert repr(values) == "(1000, (0.1, 5.0), False, '7', 0.0)"


def test_choosing_a_network_brings_its_fields():
    config = resolve_config(overrides=["network.blocks=2", "network.name=ncsnpp"])
    assert config.network.to_dict() == {"name": "ncsnpp", "widths": (64, 64, 128, 128), "blocks": 2}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("optimizer.learningrate=1", "Did you mean optimizer.learning_rate"),
        ("network.blocks=2", "no field"),
        ("network.name=unet", "compact, ncsnpp"),
        ("sampler.patches=2", "belongs to --model fast"),
        ("steps", "no value"),
        ("steps=many", "whole number"),
        ("steps=2.5", "whole number"),
        ("steps=0", "at least 1"),
        ("data.augment=2", "true or false"),
        ("noise.sigma=5,1", "low then high"),
        ("data.subject_pattern=(", "regular expression"),
        ("optimizer.name=sgd", "muon or adam"),
        ("compute.dtype=float16", "bfloat16"),
    ],
)
def test_bad_overrides(override, message):
    with pytest.raises(InputError, match=message):
        check_fields(resolve_config(overrides=[override]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("def get_config(): return {'stpes': 3}", "Did you mean steps"),
        ("x = 1", "get_config"),
        ("(", "Syntax"),
    ],
)
def test_bad_config_files(tmp_path, text, message):
    (tmp_path / "config.py").write_text(text)
    with pytest.raises(InputError, match=message):
        resolve_config(tmp_path / "config.py")


def test_the_papers_recipe():
    config = resolve_config(CONFIGS / "paper.py")
    check_fields(config)
    assert (config.data.patch, config.window, config.batch_size) == (320, 320, 3)
    assert (config.noise.sigma, config.noise.weighting) == ((0.01, 378), "score")
    optimizer = config.optimizer
    assert (optimizer.name, optimizer.learning_rate, optimizer.ema) == ("adam", 1e-4, 0.999)


def test_the_bundled_recipe_holds_out_whole_subjects_that_exist(real_data):
    data = resolve_config(CONFIGS / "bundled.py", model="fast").data
    matches = [re.search(data.subject_pattern, name) for name in find_files(real_data / "magnitude")]
    subjects = {match[0] for match in matches if match}
    assert set(data.validation_subjects.split(",")) < subjects


def test_fine_tuning_inherits_the_method_but_not_the_data_set():
    recipe = resolve_config(CONFIGS / "paper.py", overrides=["data.validation_subjects=a"]).to_dict()
    prior = random_prior(TINY_NCSNPP, window=16, card={"recipe": recipe})
    config = resolve_config(init=prior)
    assert (config.network.widths, config.window, config.noise.weighting) == ((4, 8), 16, "score")
    assert (config.data.validation_subjects, config.card) == ("", default_config().card)
    assert config.optimizer.warmup_steps < config.steps < recipe["steps"]
    with pytest.raises(InputError, match="--init fixes the network"):
        resolve_config(init=prior, overrides=["network.widths=8,8"])


def test_a_guided_prior_is_tuned_gently_but_a_released_run_goes_on_as_it_began():
    new = resolve_config(init=load_prior())
    recipe = {name: value for name, value in new.to_dict().items() if name != "last_stage"}
    recipe["optimizer"]["learning_rate"] = 1.5e-3
    old = resolve_config(init=load_prior(), resumed=recipe)
    assert [(config.last_stage, config.optimizer.learning_rate) for config in (new, old)] == [
        (0.1, 1e-4),
        (0, 1.5e-3),
    ]


def test_the_bundled_recipe_holds_out_all_that_the_bundled_prior_never_saw():
    config = resolve_config(CONFIGS / "bundled.py", init=load_prior(), model="fast")
    check_fields(config)
    held_out = config.data.validation_subjects.split(",")
    assert all(
        any(own in name for own in held_out) for name in load_prior().card["validation_subjects"].split(",")
    )
