import dataclasses
import json

import jax
import numpy as np
import pytest

from jointdiff_jax.errors import InputError
from jointdiff_jax.prior.file import is_prior_file, load_prior, save_prior
from tests.training.builders import TINY_COMPACT, TINY_NCSNPP, flat, random_prior

KERNEL = "weights/head/kernel"


@pytest.fixture
def path(tmp_path):
    save_prior(random_prior(TINY_COMPACT), tmp_path / "prior.npz")
    return tmp_path / "prior.npz"


def rewrite(path, *, header=None, arrays=None):
    with np.load(path) as file:
        contents = dict(file) | (arrays or {})
    contents["jointdiff_prior"] = json.dumps(json.loads(str(contents["jointdiff_prior"])) | (header or {}))
    np.savez(path, **{name: value for name, value in contents.items() if value is not None})


@pytest.mark.parametrize("architecture", [TINY_COMPACT, TINY_NCSNPP], ids=["compact", "ncsnpp"])
def test_round_trip_through_plain_arrays(tmp_path, architecture):
    prior = random_prior(architecture, window=32, card={"credits": "Špiclin"})
    save_prior(prior, tmp_path / "prior.npz")
    loaded = load_prior(tmp_path / "prior.npz")
    assert (loaded.architecture, loaded.window, loaded.card) == (architecture, 32, {"credits": "Špiclin"})
    np.testing.assert_array_equal(flat(loaded), flat(prior))
    with np.load(tmp_path / "prior.npz", allow_pickle=False) as file:
        assert sum(file[name].size for name in file if name.startswith("weights/")) == prior.parameter_count


def test_a_new_name_leaves_the_rest_of_the_card(path):
    save_prior(load_prior(), str(path), name="knees")
    assert load_prior(path).card == load_prior().card | {"name": "knees"}


def test_what_could_not_be_loaded_does_not_replace_a_good_file(path):
    before = path.read_bytes()
    with pytest.raises(InputError, match="not finite"):
        save_prior(jax.tree.map(lambda leaf: leaf * np.nan, load_prior(path)), path)
    with pytest.raises(InputError, match="Only a `Prior`"):
        save_prior(lambda image, sigma: image, path)
    assert path.read_bytes() == before


def test_a_newer_format_asks_for_an_upgrade(path):
    rewrite(path, header={"format_version": 99})
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        load_prior(path)


@pytest.mark.parametrize(
    "change",
    [
        {"arrays": {KERNEL: None}},
        {"arrays": {KERNEL: np.zeros(3)}},
        {"arrays": {KERNEL: np.full((3, 3, 16, 4), np.nan)}},
        {"arrays": {KERNEL: np.array([{}])}},
        {"header": {"architecture": {"name": "compact", "depth": 3}}},
    ],
    ids=["missing", "misshapen", "not finite", "pickled", "unknown option"],
)
def test_wrong_contents_are_refused(path, change):
    rewrite(path, **change)
    with pytest.raises(InputError, match="damaged"):
        load_prior(path)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:3000] + bytes(200) + b[3200:], lambda b: b""]
)
def test_damaged_bytes_are_refused(path, damage):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        load_prior(path)


def test_other_files_are_not_priors(path, tmp_path):
    np.savez(tmp_path / "scan.npz", kspace=np.ones(3))
    assert is_prior_file(path)
    assert not is_prior_file(tmp_path / "scan.npz")
    with pytest.raises(InputError, match="no prior file"):
        load_prior(tmp_path / "absent.npz")


def test_a_weight_that_has_changed_or_gone_astray_is_noticed(path):
    with np.load(path) as file:
        rewrite(path, arrays={KERNEL: file[KERNEL] * 1.001})
    with pytest.raises(InputError, match="checksum"):
        load_prior(path)


def test_a_guide_is_saved_with_its_prior_and_must_fit_it(tmp_path):
    prior = load_prior()
    save_prior(prior, tmp_path / "prior.npz")
    np.testing.assert_equal(load_prior(tmp_path / "prior.npz").guide, dict(prior.guide))
    save_prior(
        dataclasses.replace(prior, guide=prior.guide | {"notes": np.ones((2, 2))}), tmp_path / "prior.npz"
    )
    with pytest.raises(InputError, match="guide does not fit"):
        load_prior(tmp_path / "prior.npz")
