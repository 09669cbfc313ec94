import numpy as np
import pytest
from skimage.metrics import normalized_root_mse, peak_signal_noise_ratio, structural_similarity

from jointdiff_jax.errors import InputError
from jointdiff_jax.metrics import nmse, psnr, ssim


def pair(shape, scale=1.0):
    rng = np.random.default_rng(0)
    reference = scale * rng.random(shape).cumsum(-1)
    return reference + scale * rng.normal(size=shape), reference


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
@pytest.mark.parametrize("shape", [(7, 7), (32, 32), (19, 41)])
def test_a_slice_agrees_with_scikit_image(shape, scale):
    image, reference = pair(shape, scale)
    for peak in (None, 3 * reference.max()):
        extent = {"data_range": peak or reference.max()}
        expected = peak_signal_noise_ratio(reference, image, **extent)
        assert psnr(image, reference, peak=peak) == pytest.approx(expected)
        assert ssim(image, reference, peak=peak) == pytest.approx(
            structural_similarity(reference, image, **extent)
        )
    assert nmse(image, reference) == pytest.approx(normalized_root_mse(reference, image) ** 2)


def test_a_volume_is_scored_slice_by_slice_with_one_peak():
    image, reference = (volume * np.array([1, 5, 0.2])[:, None, None] for volume in pair((3, 15, 12)))
    extent = {"data_range": reference.max()}
    per_slice = [structural_similarity(*both, **extent) for both in zip(reference, image, strict=True)]
    assert ssim(image, reference) == pytest.approx(np.mean(per_slice))
    assert psnr(image, reference) == pytest.approx(peak_signal_noise_ratio(reference, image, **extent))


def test_equal_images_are_perfect():
    _, image = pair((9, 9))
    assert (psnr(image, image), ssim(image, image), nmse(image, image)) == (np.inf, pytest.approx(1), 0)


@pytest.mark.parametrize(
    ("image", "reference", "cause"),
    [
        (np.ones((8, 1)), np.ones((8, 8)), "shape"),
        (np.ones((8, 8)), np.zeros((8, 8)), "peak"),
        (1j * np.ones((8, 8)), np.ones((8, 8)), "magnitude"),
        (np.ones((8, 6)), np.ones((8, 6)), "at least 7"),
    ],
)
def test_what_cannot_be_scored_is_refused(image, reference, cause):
    with pytest.raises(InputError, match=cause):
        ssim(image, reference)
