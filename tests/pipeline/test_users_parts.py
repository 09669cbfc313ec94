"""A user's own operator and method, through `reconstruct` and `solve`."""

import dataclasses
import os
import subprocess
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jointdiff_jax as jd
from tests.pipeline.scans import FULL, LINES
from tests.reference import assert_above, regular_lines, relative_error, rss_image

MASK = LINES[0, 0] != 0


class Backwards(NamedTuple):
    """Lines whose samples come in one row, backwards, and in other units."""

    mask: np.ndarray
    unit: float

    def forward(self, images):
        kspace = jnp.fft.fftshift(jnp.fft.fft2(jnp.fft.ifftshift(images, (1, 2))), (1, 2))
        return self.unit * (kspace * self.mask).reshape(len(images), -1)[:, ::-1]


def through(mask):
    samples = 7 * (63 * 60) ** 0.5 * (FULL[0] * mask).reshape(4, -1)[:, ::-1]
    return jd.reconstruct(samples, operator=Backwards(mask, 7.0), matrix=(63, 60))


def test_a_users_operator_gives_what_ours_gives_for_the_same_samples():
    theirs, ours = through(MASK), jd.reconstruct(LINES[0])
    assert_above(jd.psnr(theirs.image, rss_image(FULL[0])) - jd.psnr(ours.image, rss_image(FULL[0])), -0.5)
    assert theirs.noise_level == pytest.approx(7 * (63 * 60) ** 0.5 * ours.noise_level, rel=0.3)
    assert not theirs.poor_fit and not theirs.settings["mend"]


def test_a_users_operator_without_a_centre_is_marked():
    with pytest.warns(jd.DataFitWarning):
        assert through(np.broadcast_to(regular_lines(60, 3), (63, 60))).poor_fit_cause == "sampling"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Landweber(jd.Method):
    steps: int = 2
    size: float = 0.5

    def init(self, key, data, known):
        return jnp.zeros_like(data.zero_filled)

    def step(self, key, state, index, data, prior):
        return state + self.size * data.residual(state)

    def estimate(self, state, data):
        image = jnp.linalg.norm(state, axis=0)
        return jd.Estimate(image, state / image, state)


@pytest.mark.filterwarnings("ignore")
def test_a_users_method_takes_its_settings_and_steps():
    for options, share in (({}, 0.75), ({"steps": 3, "settings": {"size": 0.2}}, 1 - 0.8**3)):
        result = jd.reconstruct(LINES[0], method=Landweber(), denoise=True, **options)
        assert relative_error(result.image, share * rss_image(LINES[0])) < 1e-4
    assert result.settings.items() >= {"method": "Landweber", "size": 0.2}.items()


def test_our_settings_are_methods_too():
    result = jd.reconstruct(LINES[0], method=jd.FastSettings(steps=3))
    np.testing.assert_array_equal(result.image, jd.reconstruct(LINES[0], steps=3).image)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": object()}, "subclasses `Method`"),
        ({"operator": object(), "matrix": 60}, "pytree"),
        ({"operator": Backwards(MASK, 1.0)}, "image size"),
        ({"operator": Backwards(MASK, 1.0), "matrix": (63, 60)}, "the operator gives"),
    ],
)
def test_a_wrong_part_names_its_remedy(options, words):
    with pytest.raises(jd.InputError, match=words):
        jd.reconstruct(LINES[0], **options)


SHARDED = """
import jax, jointdiff_jax as jd
from jax.sharding import NamedSharding, PartitionSpec as P
from tests.pipeline.scans import SCANS
mesh, over_slices = jax.make_mesh((2,), ("slice",)), jax.vmap(jd.solve, (None, 0, None))
for name in ("many coils", "spokes", "paper"):
    kspace, options = SCANS[name]()
    problem = jax.device_put(jd.prepare(kspace, **options), NamedSharding(mesh, P("slice")))
    slices = jax.shard_map(over_slices, mesh=mesh, in_specs=(P(), P("slice"), P()), out_specs=P("slice"))
    assert "all_gather" not in jax.jit(slices).lower(jax.random.key(0), problem, jd.load_prior()).as_text()
"""


def test_solve_lowers_under_shard_map_with_its_defaults():
    subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
