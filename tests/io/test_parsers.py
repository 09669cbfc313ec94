"""Seeded property tests: a parser gives the right value or an InputError, never anything else."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jointdiff_jax.errors import InputError
from jointdiff_jax.io import open_scan
from jointdiff_jax.io.mask_file import fit_mask
from jointdiff_jax.io.raw.ismrmrd_header import parse_encodings
from jointdiff_jax.io.selection import parse_slices, spell_slices
from jointdiff_jax.io.settings_file import Tuned, read_settings, write_settings
from tests.io import builders as b
from tests.io.arrays.test_containers import KSPACE, WRITERS

seeded = settings(derandomize=True, deadline=None, max_examples=40)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers")


@seeded
@given(st.sets(st.integers(0, 30), min_size=1))
def test_slices_round_trip(numbers):
    assert parse_slices(spell_slices(sorted(numbers)), 31) == tuple(sorted(numbers))


@settings(seeded, max_examples=200)
@given(st.text("0123456789:,- x", max_size=8))
def test_slices_are_in_range_or_refused(text):
    with contextlib.suppress(InputError):
        numbers = parse_slices(text, 10)
        assert numbers
        assert set(numbers) <= set(range(10))


def test_slices_count_like_python():
    assert parse_slices("-1, :2, 4:9:2", 10) == (0, 1, 4, 6, 8, 9)


@seeded
@given(st.sampled_from([" ", "\t", "  "]), st.sampled_from(["\n", "\r\n", "\n\n", "\r"]), st.integers(0, 12))
def test_bart_headers_in_any_spacing(folder, space, newline, ones):
    path = b.write_cfl(folder / "spaced", KSPACE.transpose(1, 2, 0)[None])
    sizes = space.join(["1", "32", "24", "4"] + ["1"] * ones)
    path.with_suffix(".hdr").write_bytes(newline.join(["# Creator", "x", "# Dimensions", sizes]).encode())
    with open_scan(path) as scan:
        b.assert_close(scan.read()[0], KSPACE)


@seeded
@given(st.text("0123456789 -.e²\n#", max_size=30))
def test_bart_headers_with_other_sizes_are_refused(folder, sizes):
    path = b.write_cfl(folder / "garbled", np.ones((7, 11, 13)))
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{sizes}", encoding="utf-8")
    with pytest.raises(InputError):
        open_scan(path)


@pytest.mark.parametrize(
    "layout", ["coils first", "npz, any name", "MATLAB v7.3", "fastMRI", "ISMRMRD", "Siemens"]
)
def test_any_truncation_is_refused(tmp_path, layout):
    path = WRITERS[layout](tmp_path / "scan", KSPACE)
    content = path.read_bytes()
    for length in [*np.random.default_rng(0).integers(len(content), size=20), 1, 20, len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(InputError) as raised:
            open_scan(path)
        assert "\n" not in str(raised.value)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("layout", "start", "end"), [("coils first", 6, 128), ("Siemens", 10240, 11400)])
def test_damaged_headers_give_a_scan_or_an_input_error(tmp_path, layout, start, end):
    path = WRITERS[layout](tmp_path / "scan", KSPACE)
    content, rng = np.fromfile(path, np.uint8), np.random.default_rng(0)
    for _ in range(40):
        damaged = content.copy()
        damaged[rng.integers(start, end, 2)] = rng.integers(256, size=2)
        damaged.tofile(path)
        with contextlib.suppress(InputError), open_scan(path) as scan:
            assert np.isfinite(scan.read()).all()


@seeded
@given(st.tuples(*[st.integers(1, 9999)] * 3), st.tuples(st.integers(0, 999), st.integers(0, 999)))
def test_xml_round_trip(matrix, lines):
    (encoding,) = parse_encodings(b.header_xml(matrix, lines=lines))
    assert encoding.encoded.matrix == matrix
    assert (encoding.centres[0], encoding.maxima[0]) == lines


@pytest.mark.parametrize("size", ["-4", "nan", "inf", "many"])
def test_xml_with_impossible_sizes(size):
    with pytest.raises(InputError, match="XML"):
        parse_encodings(b.header_xml((77, 8, 1)).replace(b"77", size.encode()))


@seeded
@given(st.dictionaries(st.text(), st.integers() | st.floats(allow_nan=False, allow_infinity=False)))
def test_settings_round_trip(folder, values):
    write_settings(folder / "settings.json", Tuned("paper", values))
    assert read_settings(folder / "settings.json") == Tuned("paper", values)


@seeded
@given(
    st.binary(max_size=40)
    | st.recursive(st.none() | st.integers(), st.lists).map(lambda v: json.dumps(v).encode())
)
def test_other_content_is_no_settings_file(folder, content):
    (folder / "other.json").write_bytes(content)
    with pytest.raises(InputError):
        read_settings(folder / "other.json")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format_version": 2}', "newer"),
        ('{"format_version": 1, "method": "paper", "setings": {}}', "'setings' is unknown"),
        ('{"format_version": 1.0, "method": null}', "'method' must be"),
        ('{"format_version": 1, "method": "paper", "settings": {"a": 1, "a": 2}}', "twice"),
    ],
)
def test_wrong_settings_files(tmp_path, text, cause):
    (tmp_path / "settings.json").write_text(text, encoding="utf-16")
    with pytest.raises(InputError, match=cause):
        read_settings(tmp_path / "settings.json")


@pytest.mark.parametrize(
    ("shape", "axis"),
    [((6,), 2), ((1, 6), 2), ((1, 1, 6), 2), ((6, 1), 1), ((6, 1, 1, 1), 1), ((1, 6, 1), 1)],
)
def test_line_masks_of_a_square_matrix_keep_their_axis(shape, axis):
    lines = np.array([1, 0, 0, 1, 1, 0])
    assert (np.moveaxis(fit_mask(lines.reshape(shape), (2, 3, 6, 6)), axis, -1) == lines).all()
