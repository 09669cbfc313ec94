import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from jointdiff_jax.metrics import fastmri_scores, paper_scores

RNG = np.random.default_rng(1)
REFERENCE = RNG.random((2, 17, 12)) * np.array([1, 10])[:, None, None]
VOLUME = REFERENCE + 0.1 * RNG.normal(size=REFERENCE.shape)
PAIRS = list(zip(REFERENCE, VOLUME, strict=True))


def test_the_paper_gives_each_slice_its_own_peak():
    scores = paper_scores(VOLUME, REFERENCE)
    for value, metric in ((scores.psnr, peak_signal_noise_ratio), (scores.ssim, structural_similarity)):
        assert value == pytest.approx(np.mean([metric(a, b, data_range=a.max()) for a, b in PAIRS]))


def test_fastmri_scores_the_central_square_against_the_peak_of_the_volume():
    scores, reference, volume = fastmri_scores(VOLUME, REFERENCE), REFERENCE[:, 2:14], VOLUME[:, 2:14]
    extent = {"data_range": reference.max()}
    assert scores.psnr == pytest.approx(peak_signal_noise_ratio(reference, volume, **extent))
    assert scores.ssim == pytest.approx(structural_similarity(reference, volume, channel_axis=0, **extent))
    assert scores.nmse == pytest.approx(
        np.linalg.norm(volume - reference) ** 2 / np.linalg.norm(reference) ** 2
    )
