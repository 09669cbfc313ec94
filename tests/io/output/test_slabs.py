import nibabel
import numpy as np
import pytest

from tests.cli.running import recon
from tests.io import builders as b

AXES = {"read_dir": (0, 1, 0), "phase_dir": (0, 0, 1), "slice_dir": (1, 0, 0)}
VOLUME, SLICES = b.make_volume(coils=2, depth=12, rows=8, columns=6)


def nifti_of(folder, positions):
    records = [
        b.acquisition(
            (slab + 1) * VOLUME[:, :, line, part],
            line,
            counters={"kspace_encode_step_2": part, "slice": slab},
            position=position,
            **AXES,
        )
        for slab, position in enumerate(positions)
        for line, part in np.ndindex(8, 6)
    ]
    assert (
        recon(b.write_ismrmrd(folder / "in.h5", b.header_xml((12, 8, 6)), records), folder / "out.nii") == 0
    )
    return nibabel.load(folder / "out.nii")


@pytest.mark.parametrize("spacing", [12, -12, 8, 16], ids=["touching", "falling", "overlapping", "apart"])
def test_slabs_are_joined_where_they_lie(tmp_path, spacing):
    image = nifti_of(tmp_path, [(0, 20, 30), (spacing, 20, 30)])
    assert image.shape == (8, 6 + abs(spacing) // 2, 12)
    for slab, x in enumerate((0, spacing)):
        row, column, depth, _ = (np.linalg.inv(image.affine) @ [-x, -20, 30, 1]).round().astype(int)
        found = image.get_fdata()[:, column - 2 : column + 2]
        assert (row, depth) == (4, 6)
        b.assert_close(found, (slab + 1) * b.rss(SLICES).transpose(1, 2, 0)[:, 1:5], 1e-4)


def test_slabs_that_form_no_volume_get_no_orientation_and_a_warning(tmp_path, capsys):
    assert nifti_of(tmp_path, [(0, 20, 30), (12, 20, 37)]).header["sform_code"] == 0
    assert "no orientation" in capsys.readouterr().err
