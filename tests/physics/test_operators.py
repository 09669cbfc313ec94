"""Every operator is linear, and has its adjoint and its normal operator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jointdiff_jax import CartesianFourier, InputError, NonUniformFourier, measure
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.model import quantile
from jointdiff_jax.physics.user_operator import probe, wrapped
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from tests.reference import coil_images, grid_trajectory, random_complex, relative_error, to_kspace

SHAPE = (19, 34)
WEIGHTS = np.random.default_rng(0).uniform(-1, 1, SHAPE).clip(0).astype(np.float32)


class Users(NamedTuple):
    function: object

    def forward(self, images):
        return 30 * self.function(images)


def spokes():
    return NonUniformFourier.along(golden_angle_radial(12, SHAPE), SHAPE)


def probed(function):
    operator, samples = wrapped(Users(function), SHAPE)
    return probe(operator, np.ones(samples, bool).reshape(-1, samples[-1]))


OPERATORS = {
    "points": lambda: FoldOver.of(CartesianFourier(WEIGHTS), SHAPE),
    "lines": lambda: FoldOver.of(CartesianFourier(WEIGHTS[:1]), SHAPE),
    "folded": lambda: FoldOver.of(CartesianFourier(WEIGHTS), SHAPE, (0.2, 0.15)),
    "folded once": lambda: FoldOver.of(CartesianFourier(WEIGHTS), SHAPE, (0.2, 0.15), (False, True)),
    "spokes": lambda: FoldOver.of(spokes(), SHAPE, (0.2, 0.15)),
    "a user's": lambda: FoldOver.of(probed(lambda z: jnp.cumsum(1j * z, 1).reshape(len(z), -1))[0], SHAPE),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_it_is_linear_and_has_its_adjoint_and_its_normal_operator(name):
    operator = OPERATORS[name]()
    forward, adjoint, normal = (jax.jit(getattr(FoldOver, way)) for way in ("forward", "adjoint", "normal"))
    back = adjoint(operator, samples := random_complex((2, *operator.mask.shape)))
    assert back.shape[1:] == ((27, 42) if "folded" in name else SHAPE)
    images, others = random_complex((2, *back.shape), 1)
    mapped = forward(operator, images)
    assert (
        relative_error(forward(operator, 2j * images + others), 2j * mapped + forward(operator, others))
        < 1e-5
    )
    assert np.vdot(mapped, samples) == pytest.approx(np.vdot(images, back), rel=1e-4)
    assert relative_error(normal(operator, images), adjoint(operator, operator.weights * mapped)) < 1e-4


def test_probes_find_the_scale_the_weights_and_the_frequencies_of_a_users_spokes():
    ours = spokes()
    operator, frequencies, _ = probed(ours.forward)
    assert operator.gain == pytest.approx(1 / 30, rel=0.03)
    assert np.corrcoef(operator.weights.ravel(), ours.weights.ravel())[0, 1] > 0.85  # of 64 probes
    assert 0.5 < operator.coverage() / ours.coverage() < 1  # noisy weights are lowered to keep the norm
    assert np.abs(frequencies - np.linalg.norm(ours.trajectory, axis=-1)).mean() < 0.02


@pytest.mark.parametrize("function", [jnp.conj, jnp.abs, lambda z: z + 1, lambda z: z[::-1], lambda z: z @ z])
def test_what_is_not_linear_in_each_coil_is_refused(function):
    with pytest.raises(InputError, match="linearly"):
        probed(function)


def test_the_true_images_leave_no_residual_under_fractional_weights():
    kspace = random_complex((2, *SHAPE))
    data = measure(CartesianFourier(WEIGHTS), kspace)
    assert relative_error(data.fourier.normal(coil_images(kspace) / data.scale), data.zero_filled) < 1e-5


def test_the_coarse_encoding_shows_a_smooth_object_at_the_same_place_and_brightness():
    def bump(shape):
        rows, columns = ((np.arange(size) + 0.5) / size for size in shape)
        return np.exp(-((rows[:, None] - 0.45) ** 2 + (columns - 0.55) ** 2) / 0.02)[None].astype(
            np.complex64
        )

    on_grid = CartesianFourier(np.ones((1, 46), bool))
    for fourier in on_grid, NonUniformFourier.along(grid_trajectory((37, 46)), (37, 46)):
        coarse, image = FoldOver.of(fourier, (37, 46)).coarse(bump((37, 46)), 20, 8)
        assert relative_error(image, bump((20, 20))) < 2e-3
        assert coarse.mask.sum() == 17**2 and not (abs(to_kspace(image)) > 1e-5)[0, ~coarse.mask].any()


@pytest.mark.parametrize("share", [0, 0.5, 0.99, 1])
def test_a_quantile_is_numpys(share):
    values = random_complex(SHAPE).real
    assert quantile(values, share) == pytest.approx(np.quantile(values, share), rel=1e-4)
    assert quantile(values, share, WEIGHTS > 0) == pytest.approx(
        np.quantile(values[WEIGHTS > 0], share), rel=1e-4
    )
    assert quantile(values, share, WEIGHTS > 1) == 0
