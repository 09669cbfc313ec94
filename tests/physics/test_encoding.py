from typing import NamedTuple

import jax
import numpy as np
import pytest

from jointdiff_jax import CartesianFourier, NonUniformFourier, measure
from jointdiff_jax.physics.encoding import Encoding
from jointdiff_jax.physics.model import quantile
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from tests.reference import coil_images, grid_trajectory, random_complex, relative_error, to_kspace

SHAPE = (19, 34)
WEIGHTS = np.random.default_rng(0).uniform(-1, 1, SHAPE).clip(0).astype(np.float32)


class Wrapped(NamedTuple):
    """A user's operator, which does not name its axes."""

    inner: object

    def forward(self, images):
        return self.inner.forward(images)


def spokes():
    return NonUniformFourier.along(golden_angle_radial(5, SHAPE), SHAPE)


@pytest.mark.parametrize("in_use", [(True, True), (False, True)])
@pytest.mark.parametrize("fourier", [lambda: CartesianFourier(WEIGHTS), spokes], ids=["grid", "spokes"])
def test_it_has_its_adjoint_and_its_normal_operator(fourier, in_use):
    encoding = Encoding.of(fourier(), SHAPE, (0.2, 0.15), in_use)
    samples = random_complex((2, *encoding.mask.shape))
    back = jax.jit(Encoding.adjoint)(encoding, samples)
    assert back.shape[1:] == ((27, 42) if encoding.axes == ("row", "column") else SHAPE)
    canvas = random_complex(back.shape, 1)
    forward = jax.jit(Encoding.forward)(encoding, canvas)
    assert np.vdot(forward, samples) == pytest.approx(np.vdot(canvas, back), rel=1e-4)
    composed = jax.jit(Encoding.adjoint)(encoding, encoding.weights * forward)
    assert relative_error(jax.jit(Encoding.normal)(encoding, canvas), composed) < 1e-4


def test_a_wrapped_operator_keeps_its_fold_over():
    assert Encoding.of(Wrapped(CartesianFourier(WEIGHTS)), SHAPE, (0.2, 0.15)).fold_over.margins == (4, 4)
    assert Encoding.of(Wrapped(spokes()), SHAPE, (0.2, 0.15)).fold_over.margins == (0, 0)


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
        coarse, image = Encoding.of(fourier, (37, 46)).coarse(bump((37, 46)), 20, 8)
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
