import numpy as np
import pytest

from scripts.peers import bart
from scripts.peers.completion import on_grid_with_noise_floor
from scripts.peers.tuned import peer_coil_images
from tests.reference import coil_images, regular_lines, relative_error, small_head, small_scan

FRAMES = np.array([small_scan(noise=0.001)] * 2)
INTERLEAVED = FRAMES * np.array([np.roll(regular_lines(60, 2), n) for n in range(2)])[:, None, None]


def best_error(prefix):
    results = (own for recipe, own in peer_coil_images(1e-6 * INTERLEAVED) if recipe.startswith(prefix))
    return min(relative_error(1e6 * own, coil_images(FRAMES)) for own in results)


def test_a_peer_gets_the_noise_floor_of_a_full_scan():
    clean, noisy = (1e-7 * small_scan(noise=noise) for noise in (0, 0.05))
    measured, air = noisy * regular_lines(60, 4, 8), small_head() < 0.01
    completed = on_grid_with_noise_floor(coil_images(clean), measured)
    power, full = (np.mean(np.abs(images[:, air]) ** 2) for images in (completed, coil_images(noisy)))
    assert power / full == pytest.approx(1, abs=0.05)


def test_grappa_calibrates_on_the_mean_over_time_and_keeps_the_units(monkeypatch):
    monkeypatch.setattr(bart, "succeeds", lambda *_: False)
    assert best_error("GRAPPA") < 0.012


@pytest.mark.skipif(not bart.has_bart(), reason="BART is not installed")
def test_bart_takes_frames_of_an_odd_size_and_keeps_the_units():
    assert best_error("ecalib") < 0.008
