import jax
import numpy as np
import pytest

from jointdiff_jax import (
    CartesianFourier,
    DataFitWarning,
    FastSettings,
    NonUniformFourier,
    load_prior,
    measure,
    reconstruct,
    sample_fast,
)
from jointdiff_jax.compilation import tuned_jit
from jointdiff_jax.metrics import psnr
from jointdiff_jax.sampling.patterns import make_mask
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from tests.reference import (
    assert_above,
    coil_images,
    direct_dft,
    grid_trajectory,
    relative_error,
    rss_image,
    small_scan,
)

KSPACE = small_scan()
SHAPE = KSPACE.shape[1:]


@pytest.mark.parametrize(("method", "least"), [("fast", 9.0), ("paper", 4.3), ("tv", 5.0)])
def test_radial_spokes_beat_gridding(method, least):
    trajectory = golden_angle_radial(16, SHAPE)
    samples = direct_dft(coil_images(KSPACE), trajectory)
    images = [
        reconstruct(samples, trajectory=trajectory, matrix=SHAPE, method=name).image
        for name in (method, "zero-filled")
    ]
    assert_above(psnr(images[0], rss_image(KSPACE)) - psnr(images[1], rss_image(KSPACE)), least)


def test_spokes_in_the_wrong_order_are_marked_and_sound_ones_are_not():
    trajectory = golden_angle_radial(16, SHAPE)
    samples = direct_dft(coil_images(KSPACE), trajectory)
    with pytest.warns(DataFitWarning, match="slice 1: the model does not explain"):
        reconstruct(
            np.stack([samples, samples[:, np.random.default_rng(0).permutation(16)]]),
            trajectory=trajectory,
            matrix=SHAPE,
        )


@pytest.mark.parametrize("method", ["zero-filled", "fast"])
def test_a_trajectory_on_the_grid_gives_the_cartesian_result(method):
    rows = np.flatnonzero(make_mask("swapped2", SHAPE)[:, 0])
    cartesian = reconstruct(KSPACE, np.isin(np.arange(SHAPE[0]), rows)[:, None], method=method).image
    rows = np.append(rows, rows[:3])
    listed = reconstruct(
        KSPACE[:, rows], trajectory=grid_trajectory(SHAPE)[rows], matrix=SHAPE, method=method
    )
    assert relative_error(listed.image, cartesian) < 1e-5


def test_a_sampler_gives_the_same_result_with_either_operator():
    rows, prior = make_mask("swapped2", SHAPE)[:, 0], load_prior()
    settings = FastSettings(steps=5, row_margin=0.0, column_margin=0.0)

    @tuned_jit
    def solve(fourier, samples):
        return sample_fast(jax.random.key(0), measure(fourier, samples), prior, settings=settings).image

    off_grid = solve(NonUniformFourier.along(grid_trajectory(SHAPE)[rows], SHAPE), KSPACE[:, rows])
    assert relative_error(off_grid, solve(CartesianFourier(rows[:, None]), KSPACE)) < 1e-3


def test_anatomy_beyond_the_matrix_leaves_the_image_clean_and_in_its_units():
    trajectory = golden_angle_radial(24, SHAPE)
    samples = direct_dft(coil_images(KSPACE), trajectory)
    image = reconstruct(samples, trajectory=trajectory, matrix=(63, 33)).image
    assert_above(psnr(image, rss_image(KSPACE)[:, 14:47] * np.sqrt(33 / 60)), 34.5)
