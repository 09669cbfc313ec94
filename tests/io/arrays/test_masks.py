"""Masks in the forms in which people keep them."""

import numpy as np
import pytest
import scipy.sparse
from PIL import Image

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import Scan
from jointdiff_jax.io.mask_file import fit_mask, load_mask, mask_for
from tests.io import builders as b

MASK = np.random.default_rng(0).random((9, 6)) < 0.5


def text(separator, cells=("0", "1"), ending="\n", encoding="utf-8"):
    content = "".join(separator.join(cells[int(kept)] for kept in row) + ending for row in MASK)
    return lambda path: path.write_bytes(content.encode(encoding))


FORMS = {
    "plain.csv": text(","),
    "spaces.txt": text(" ", ("0.0e+00", "1.0e+00")),
    "german.csv": text(";", ("0,0", "1,0"), "\r\n", "utf-8-sig"),
    "unicode.txt": text("\t", ("FALSE", "TRUE"), "\r\n", "utf-16"),
    "grey.png": lambda path: Image.fromarray(np.uint8(255) * MASK).save(path),
    "colour.png": lambda path: Image.fromarray(np.uint8(255) * MASK).convert("RGBA").save(path),
    "bits.bmp": lambda path: Image.fromarray(MASK).save(path),
    "bytes.npy": lambda path: b.write_npy(path, np.uint8(255) * MASK),
    "sparse.mat": lambda path: b.write_mat5(path, mask=scipy.sparse.csc_matrix(1.0 * MASK)),
    "numbered.mat": lambda path: b.write_mat5(path, mask04=1.0 * MASK, factor=4),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_mask(tmp_path, name):
    FORMS[name](tmp_path / name)
    np.testing.assert_array_equal(fit_mask(load_mask(tmp_path / name), (1, 2, 9, 6))[0], MASK)


@pytest.mark.parametrize(
    ("content", "words"),
    [("0,1\n1", "table"), ("a,b\n0,1", "table"), ("#N/A,1\n0,1", "table"), ("0,1,2,0,1,1", "0 and 1")],
)
def test_other_tables_are_refused(tmp_path, content, words):
    (tmp_path / "mask.csv").write_text(content)
    with pytest.raises(InputError, match=words):
        fit_mask(load_mask(tmp_path / "mask.csv"), (1, 2, 9, 6))


def test_each_frames_mask_goes_to_that_frame_at_every_position():
    masks = np.stack([np.roll(MASK, frame, 1) for frame in range(3)])
    scan = Scan(shape=(6, 2, 9, 6), read_slice=None, positions=np.tile([0, 1], 3))
    np.testing.assert_array_equal(mask_for(scan, masks), masks.repeat(2, 0))
