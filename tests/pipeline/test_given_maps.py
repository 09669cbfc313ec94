"""The user's own coil maps, held fixed."""

import jax
import numpy as np
import pytest

import jointdiff_jax as jd
from jointdiff_jax.evaluation.simulation import ring_of_coils
from jointdiff_jax.io.arrays.maps import maps_reader
from jointdiff_jax.sampling.trajectories import golden_angle_radial
from tests.cli.running import recon, stored
from tests.io import builders as b
from tests.reference import (
    assert_above,
    coil_images,
    direct_dft,
    random_complex,
    regular_lines,
    relative_error,
    rss_image,
    small_head,
    small_scan,
    to_kspace,
)

FULL, MAPS = small_scan(), ring_of_coils(4, (63, 60))
NO_CENTRE = FULL * regular_lines(60, 2)


def test_they_stay_as_given_and_spare_the_scan_its_centre(recwarn):
    turned = 1e-9 * MAPS * np.exp(1j * np.linspace(0, 1, 60))
    result = jd.reconstruct(NO_CENTRE, sensitivities=turned)
    assert_above(jd.psnr(result.image, rss_image(FULL)), 49.5)
    assert relative_error(result.sensitivities, 1e9 * turned) < 1e-5 and not recwarn
    model = result.image * np.exp(1j * result.phase) * result.sensitivities
    assert relative_error(model, coil_images(FULL)) < 0.05 and result.settings["given_sensitivities"]
    problem = jd.prepare(NO_CENTRE, sensitivities=turned, mend=False)
    pure = jax.jit(jax.vmap(jd.solve, (None, 0, None)))(jax.random.key(0), problem, jd.load_prior())
    assert relative_error(pure.image[0], result.image) < 1e-4


@pytest.mark.parametrize("wrong", [MAPS.conj(), MAPS[::-1], MAPS[:, ::-1], 0 * MAPS], ids=range(4))
def test_wrong_ones_are_warned_of(wrong):
    with pytest.warns(jd.DataFitWarning, match="does not explain"):
        jd.reconstruct(NO_CENTRE, sensitivities=wrong, mend=False)


def test_a_second_set_unfolds_anatomy_and_a_result_gives_both(tmp_path):
    wide, coils = np.zeros((63, 76)), ring_of_coils(6, (63, 76))
    wide[:, 1:] = np.repeat(small_head()[:, 5:55], [1, 2] * 25, 1)
    first, second = (
        coils[..., 8:68],
        np.concatenate([coils[..., 68:], 0 * coils[..., 16:60], coils[..., :8]], -1),
    )
    images = first * wide[:, 8:68] + second * np.hstack([wide[:, 68:], wide[:, 16:60], wide[:, :8]])
    full = (to_kspace(images) + 0.002 * random_complex(images.shape)).astype(np.complex64)
    measured = full * regular_lines(60, 2)
    result = jd.reconstruct(measured, sensitivities=np.stack([first, second])[None])
    assert_above(jd.psnr(result.image, rss_image(full)), 49.2)
    assert (result.settings["row_margin"], result.settings["column_margin"]) == (0, 0.15)
    result.save(tmp_path / "maps.h5")
    flags = "--sensitivities", tmp_path / "maps.h5"
    assert recon(b.write_npy(tmp_path / "scan.npy", measured), tmp_path / "out.h5", *flags, method=None) == 0
    assert_above(jd.psnr(stored(tmp_path / "out.h5")[0], rss_image(full)), 49.3)


def test_frames_off_the_grid_with_whitened_virtual_coils():
    trajectory, full = golden_angle_radial(24, (63, 60)), np.stack([small_scan(10), small_scan(10, 1)])
    options = {"trajectory": trajectory, "matrix": (63, 60), "frames": True, "virtual_coils": 6}
    samples, maps = direct_dft(coil_images(full), trajectory), ring_of_coils(10, (63, 60))
    result = jd.reconstruct(samples, sensitivities=maps, noise=random_complex((10, 99)), **options)
    assert_above(jd.psnr(result.image, rss_image(full)), 35.7)
    assert relative_error(result.sensitivities[1], maps) < 1e-5
    with pytest.raises(jd.InputError, match="differ"):
        jd.prepare(samples, sensitivities=np.stack([maps, maps.conj()]), **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sensitivities": np.moveaxis(MAPS, 0, -1)}, r"\(4, 63, 60\)"),
        ({"sensitivities": np.stack([MAPS] * 2)}, "two sets as"),
        ({"sensitivities": MAPS * np.nan}, "finite"),
        ({"sensitivities": MAPS, "method": "tv"}, "Only the method fast"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(jd.InputError, match=words):
        jd.reconstruct(NO_CENTRE, **options)


SETS = random_complex((16, 2, 3, 20, 12)).astype(np.complex64)
FILES = {
    "NumPy": (lambda path: b.write_npy(path, SETS), SETS),
    "one set": (lambda path: b.write_npz(path, maps=SETS[:, 0], other=[1]), SETS[:, :1]),
    "one slice": (lambda path: b.write_npy(path, SETS[0, 0]), SETS[[0] * 16, :1]),
    "MATLAB": (lambda path: b.write_mat5(path, s=SETS.transpose(3, 4, 2, 1, 0)), SETS),
    "MATLAB, one slice": (lambda path: b.write_mat73(path, s=SETS[0].transpose(2, 3, 1, 0)), SETS[[0] * 16]),
    "BART volume": (lambda path: b.write_cfl(path, SETS.transpose(0, 3, 4, 2, 1)), SETS),
    "BART slices": (
        lambda path: b.write_cfl(path, np.expand_dims(SETS.transpose(3, 4, 2, 1, 0), (2, *range(5, 13)))),
        SETS,
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_files_of_each_layout(kind, tmp_path):
    write, expected = FILES[kind]
    with jd.open_scan(b.write_cfl(tmp_path / "scan", np.moveaxis(b.make_volume()[0], 0, -1))) as scan:
        np.testing.assert_array_equal(
            list(map(maps_reader(write(tmp_path / "m"), scan), range(16))), expected
        )
        for unfit in (SETS[:4], SETS[..., 2:10], SETS[:, :, :2]):
            with pytest.raises(jd.InputError, match="do not suit 16 slice"):
                maps_reader(b.write_npy(tmp_path / "unfit.npy", unfit), scan)
