import numpy as np
import pytest

from jointdiff_jax import reconstruct
from jointdiff_jax.evaluation.metrics import psnr
from jointdiff_jax.physics.masks import make_mask
from tests.reference import assert_above, relative_error, rss_image


@pytest.mark.parametrize(("scan", "least"), [("lowres_16ch", 16.9), ("foldover_8ch", 10.8)])
def test_real_heads_gain_much_at_any_scale(real_data, scan, least):
    kspace = np.load(real_data / "kspace" / f"{scan}.npz")["kspace"]
    reference = rss_image(kspace)
    measured = kspace * make_mask("cartesian4", reference.shape)
    result = reconstruct(measured)
    assert_above(psnr(result.image, reference) - psnr(rss_image(measured), reference), least)
    assert not result.poor_fit
    assert relative_error(reconstruct(measured * np.float32(1e-12)).image * 1e12, result.image) < 1e-4
