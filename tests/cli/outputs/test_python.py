"""`reconstruct_file` and `save` beside the command."""

import io
import pickle
import warnings

import h5py
import nibabel
import numpy as np
import pytest
from PIL import Image

from jointdiff_jax import InputError, reconstruct, reconstruct_file
from jointdiff_jax.io.output.targets import plan_folder
from tests.cli.outputs.scans import KSPACE, write_file
from tests.cli.running import recon, stored
from tests.io.builders import assert_close, rss
from tests.reference import regular_lines


def contents(path):
    found = {}
    with h5py.File(path) as file:
        file.visititems(
            lambda name, item: found.update({name: item[()]} if isinstance(item, h5py.Dataset) else {})
        )
        return found | dict(file.attrs)


def test_saving_gives_the_commands_files(tmp_path):
    scan = write_file(tmp_path / "scan.h5")
    result = reconstruct_file(scan, method="zero-filled", mask="cartesian2", slices="1:5")
    for suffix in (".h5", ".nii", ".cfl", ".png"):
        assert recon(scan, tmp_path / f"command{suffix}", "--mask", "cartesian2", "--slices", "1:5") == 0
        with warnings.catch_warnings(action="ignore"):
            pickle.loads(pickle.dumps(result)).save(tmp_path / f"python{suffix}")
        if suffix != ".h5":
            assert (tmp_path / f"command{suffix}").read_bytes() == (tmp_path / f"python{suffix}").read_bytes()
    np.testing.assert_equal(contents(tmp_path / "python.h5"), contents(tmp_path / "command.h5"))
    assert result.geometry.voxel_size == (2, 1.5, 3) and "Roe" not in repr(result)


def test_every_real_file_gives_what_the_command_gives(real_data, tmp_path):
    for folder in ("formats", "scanner"):
        for path in plan_folder(real_data / folder, tmp_path, frozenset()):
            with warnings.catch_warnings(action="ignore"):
                result = reconstruct_file(path, method="zero-filled")
            assert recon(path, tmp_path / "out.h5", "--overwrite") == 0
            np.testing.assert_equal(
                result.datasets(), {name: stored(tmp_path / "out.h5", name) for name in result.datasets()}
            )


def test_saving_destroys_nothing(tmp_path):
    result = reconstruct_file(write_file(tmp_path / "scan.h5"), method="zero-filled")
    result.save(tmp_path / "out.npy")
    with pytest.raises(InputError, match="exists"):
        result.save(tmp_path / "out.npy")
    with pytest.raises(InputError, match="is an input"):
        result.save(tmp_path / "scan.h5", overwrite=True)
    with pytest.raises(TypeError, match="no option 'stepz'"):
        reconstruct_file(tmp_path / "scan.h5", stepz=1)


def test_complex_exports_hold_the_phase(tmp_path):
    scan = write_file(tmp_path / "scan.h5")
    for name in ("out.h5", "out.npy", "out.cfl", "out.nii"):
        assert recon(scan, tmp_path / name, "--complex", "--slices", "0:3") == 0
    expected = stored(tmp_path / "out.h5") * np.exp(1j * stored(tmp_path / "out.h5", "phase"))
    cfl = np.fromfile(tmp_path / "out.cfl", np.complex64).reshape(3, 16, 20).mT
    for found in (
        np.load(tmp_path / "out.npy"),
        cfl,
        np.moveaxis(nibabel.load(tmp_path / "out.nii").dataobj, -1, 0),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    assert recon(scan, tmp_path / "out.png", "--complex") == 1


def test_a_notebook_shows_slices_beside_zero_filling_and_their_phase_and_frames_over_time():
    def tiles(result):
        picture = np.asarray(Image.open(io.BytesIO(result._repr_png_())))[:-18, : 9 * 32]
        return picture.reshape(-1, 20, 9, 32, 3).swapaxes(1, 2)

    result = reconstruct(kspace := KSPACE[0, 0] * regular_lines(32, 2, 8), method="tv", steps=20)
    assert_close(result.zero_filled, rss(kspace))
    ((image, zero_filled, phase, *others),), white = tiles(result), np.percentile(result.image, 99.9)
    for shown, expected in ((image, result.image), (zero_filled, rss(kspace))):
        assert np.abs(shown[13:, :, 0] - 255 * np.minimum(expected / white, 1)[13:]).max() < 0.51
    assert np.ptp(phase, axis=-1).any() and not np.any(others)
    shown = tiles(reconstruct(KSPACE[:, 0], method="zero-filled", frames=True))
    assert shown.any((2, 3, 4)).sum(1).tolist() == [4, 3, 3]
