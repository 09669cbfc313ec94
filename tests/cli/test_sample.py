import jax
import numpy as np
import pytest
from PIL import Image

from jointdiff_jax.cli.main import main
from jointdiff_jax.prior.file import save_prior
from jointdiff_jax.samplers.unconditional import (
    UnconditionalSettings,
    unconditional_start,
    unconditional_steps,
)
from tests.training.builders import (
    TINY_COMPACT,
    random_prior,
)


def test_a_gaussian_prior_gives_its_distribution_also_in_pieces():
    mean, spread, settings, key = 0.4, 0.2, UnconditionalSettings(steps=1000), jax.random.key(0)

    def denoiser(image, sigma):
        return mean + (image - mean) * spread**2 / (spread**2 + sigma**2)

    advance = jax.jit(
        lambda image, first, stop: unconditional_steps(key, image, first, stop, denoiser, settings)
    )
    start = unconditional_start(jax.random.key(1), (64, 64), settings)
    image = np.asarray(advance(start, 0, 1000))
    assert image.mean() == pytest.approx(mean, abs=0.01)
    assert image.std() == pytest.approx(spread, rel=0.04)
    np.testing.assert_array_equal(advance(advance(start, 0, 333), 333, 1000), image)


@pytest.fixture
def sample(tmp_path):
    save_prior(random_prior(TINY_COMPACT, window=12), tmp_path / "prior.npz")
    common = ["--prior", str(tmp_path / "prior.npz"), "--steps", "7", "--count", "3"]
    return lambda name, *flags: main(["sample", "-o", str(tmp_path / name), *common, *flags])


def test_samples_follow_the_seed_and_the_priors_window(sample, tmp_path):
    assert sample("a.npy") == sample("b.npy") == sample("c.npy", "--seed", "1") == sample("a.png") == 0
    first, again, other = (np.load(tmp_path / f"{name}.npy") for name in "abc")
    assert first.shape == (3, 12, 12)
    np.testing.assert_array_equal(first, again)
    assert len(np.unique(np.concatenate([first, other]), axis=0)) == 6
    with Image.open(tmp_path / "a.png") as picture:
        tile = np.asarray(picture)[12:, :12]
    np.testing.assert_allclose(tile / 255, np.maximum(first[2], 0) / first[2].max(), atol=0.005)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a.jpg"], ".png or .npy"),
        (["kept.png"], "--overwrite"),
        (["absent/a.png"], "cannot write"),
        (["a.png", "--count", "0"], "--count is 0"),
    ],
)
def test_bad_requests(sample, tmp_path, capsys, words, message):
    (tmp_path / "kept.png").write_text("mine")
    assert sample(*words) == 1
    assert message in capsys.readouterr().err
    assert (tmp_path / "kept.png").read_text() == "mine"
