"""fastMRI's layout: `kspace` (slice, [coil,] row, column), and optionally `mask` and `ismrmrd_header`."""

import itertools
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import h5py
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays import bare
from jointdiff_jax.io.arrays.layouts import DIFFUSION, LAYOUTS
from jointdiff_jax.io.arrays.padding import support_of
from jointdiff_jax.io.bands import SIMULTANEOUS
from jointdiff_jax.io.containers import hdf5
from jointdiff_jax.io.containers.variables import TRAJECTORY_NAMES, Variables
from jointdiff_jax.io.formats import Format
from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.io.mask_file import fit_mask
from jointdiff_jax.io.raw.ismrmrd_header import OFF_GRID, Encoding, parse_encodings, parse_header
from jointdiff_jax.io.scan import ReadOptions, Scan
from jointdiff_jax.physics.ramps import Ramps, regridding

_AXES = {3: "slice,row,column", 4: "slice,coil,row,column"}


def read_scan(file: h5py.File, variables: Variables, options: ReadOptions, resources: ExitStack) -> Scan:
    """For an HDF5 file with `kspace`. Without a header, a plainly different layout is inferred."""
    kspace = variables["kspace"]
    has_header = "ismrmrd_header" in variables
    cartesian = options.trajectory is None and not variables.keys() & TRAJECTORY_NAMES
    if cartesian and options.axes is None and kspace.dtype.kind == "c" and len(kspace.shape) in _AXES:
        sides = [min(pair) for pair in itertools.pairwise(kspace.shape)]
        if has_header or (len(kspace.shape) == 4 and sides[-1] > max(sides) / 2):
            options = replace(options, axes=_AXES[len(kspace.shape)])
    xml = hdf5.read_text(file["ismrmrd_header"]) if has_header else None
    encodings = [] if xml is None else parse_encodings(xml)
    if encodings and options.domain is None:
        _refuse_other_encodings(encodings[0], options, is_placed=not cartesian)
    scan = bare.read_scan(variables, Format.HDF5, options, resources, stack="slice")
    if scan.trajectory is not None:
        return scan
    scan = replace(scan, format="fastMRI") if scan.format == Format.HDF5 else scan
    if options.axes is None and scan.coils == 1 and scan.shape[0] > 1:
        hint = "taken for single-coil slices; if they are coils, pass --axes coil,row,column"
        scan = replace(scan, notes=(*scan.notes, hint))
    if "mask" in variables:
        scan = _masked(scan, variables["mask"].read_all())
    is_epi = scan.format == DIFFUSION or any(encoding.trajectory == "epi" for encoding in encodings[:1])
    if is_epi and options.domain is None:
        scan = _regridded(replace(scan, is_epi=True), encodings[0].ramps if encodings else None)
    if any(layout.reverses_rows for layout in LAYOUTS if layout.name == scan.format):
        scan = scan.mapped(partial(_with_rows_reversed, size=scan.shape[2]))
    if xml is None or not encodings:
        return scan
    encoding = encodings[0].spanned_by(scan.shape[2]) if scan.is_epi else encodings[0]
    return _with_header(replace(scan, header=parse_header(xml)), encoding)


def _with_rows_reversed(kspace: np.ndarray, size: int) -> np.ndarray:
    """The k-space (coil, row, column) of an image of `size` rows, turned upside down."""
    rows = np.arange(kspace.shape[1]) - kspace.shape[1] // 2
    turns = np.exp(2j * np.pi * rows[:, None] * (1 - size % 2) / size).astype(np.complex64)
    return kspace[:, (len(rows) // 2 - rows) % len(rows)] * turns


def _refuse_other_encodings(encoding: Encoding, options: ReadOptions, *, is_placed: bool) -> None:
    """The array may have been corrected since its header was written, so the user can overrule this."""
    causes = {
        SIMULTANEOUS: encoding.bands > 1 and not options.multiband,
        f"it is a {encoding.trajectory} scan without its trajectory. Pass --trajectory.": not is_placed
        and encoding.trajectory in OFF_GRID,
    }
    if found := [words for words, holds in causes.items() if holds]:
        raise InputError(f"by its header, {found[0]} If the array is plain k-space, pass --domain kspace.")


def _regridded(scan: Scan, ramps: Ramps | None) -> Scan:
    if ramps is None:
        raise InputError(
            "it is an EPI scan, but its header lacks the times of the readout's ramps. "
            "If its samples are already evenly spaced, pass --domain kspace."
        )
    places = ramps.places(scan.shape[2])
    if (matrix := regridding(places, places[0], places[-1])) is None:
        return scan

    return scan.mapped(
        lambda lines: matrix @ lines if lines.shape[1] == len(matrix) else lines, "EPI, regridded"
    )


def _masked(scan: Scan, stored_mask: np.ndarray) -> Scan:
    try:
        mask = fit_mask(stored_mask, scan.shape)
    except InputError as error:
        raise InputError(f"in its dataset 'mask', {error}") from error
    return replace(scan, read_slice=lambda number: np.where(mask[number], scan.read_slice(number), 0))


def _with_header(scan: Scan, encoding: Encoding) -> Scan:
    rows, columns = scan.image_shape
    wanted_rows, wanted_columns = encoding.recon.matrix[:2]
    if wanted_rows and wanted_columns:
        if columns < wanted_columns:  # fastMRI's rule for its narrow FLAIR scans
            wanted_rows = wanted_columns = columns
        scan = replace(scan, crop=(min(rows, wanted_rows), wanted_columns))

    centre, maximum = encoding.centres[0], encoding.maxima[0]
    if centre and maximum:
        left = columns // 2 - centre
        scan = replace(scan, support=support_of((rows, columns), None, (left, left + maximum + 1)))

    if all(encoding.encoded.fov_mm):
        height, width, excited = encoding.encoded.fov_mm
        thickness = encoding.recon.fov_mm[2] or excited
        scan = replace(scan, geometry=Geometry((height / rows, width / columns, thickness)))
    return scan
