import numpy as np
import pytest

import jointdiff_jax as jd
from jointdiff_jax.pipeline.prepare.coils import noise_colour
from tests.reference import random_complex, regular_lines, relative_error, rss_image, small_scan

CLEAN = small_scan(noise=0)
MIXING = 0.01 * (np.eye(4) + 0.5j * np.roll(np.eye(4), 1, 0))
BRIGHT, OPTIONS = rss_image(CLEAN) > 0.3, {"noise": 2 * MIXING @ MIXING.conj().T, "method": "tv", "steps": 10}


def scan(seed):
    return CLEAN + np.tensordot(MIXING, random_complex(CLEAN.shape, seed), 1)


def test_a_full_scan_has_a_g_factor_of_one_and_keeps_its_image():
    result = jd.reconstruct(scan(0), replicas=30, **OPTIONS)
    repeated = np.std([rss_image(scan(seed)) for seed in range(200)], 0)
    assert np.median((result.noise_std / repeated)[BRIGHT]) == pytest.approx(1, abs=0.03)
    assert np.median(result.g_factor[BRIGHT]) == pytest.approx(1, abs=0.03)
    assert relative_error(result.image, rss_image(scan(0))) < 1e-5 and result.std is None


def test_replicas_vary_as_repeated_scans_do():
    kept = regular_lines(60, 2, 14)
    result = jd.reconstruct(scan(0), kept, replicas=30, **OPTIONS)
    repeated = np.std([jd.reconstruct(scan(seed), kept, **OPTIONS).image for seed in range(30)], 0, ddof=1)
    assert np.median((result.noise_std / repeated)[BRIGHT]) == pytest.approx(1, abs=0.1)
    full = np.std([rss_image(scan(seed)) for seed in range(200)], 0)
    expected = result.noise_std / full * kept.mean() ** 0.5
    assert np.median((result.g_factor / expected)[BRIGHT]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("scale", "level"), [(0.5, 0.5), (1e-4, 1), (1e4, 1)])
def test_a_noise_scan_in_other_units_gives_only_the_correlation(scale, level):
    np.testing.assert_allclose(noise_colour(scale**2 * np.eye(3), 3, 1.0), level * np.eye(3), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"), [({"replicas": 1}, "from 2"), ({"replicas": 2, "samples": 2}, "one kind")]
)
def test_replicas_that_cannot_be_made_are_refused(options, cause):
    with pytest.raises(jd.InputError, match=cause):
        jd.reconstruct(CLEAN, **options)
