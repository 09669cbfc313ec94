"""Open any supported file as a checked `Scan`."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays import bare, bart, fastmri, hdf5
from jointdiff_jax.io.arrays.domain import DOMAINS, Conversion, find_conversions
from jointdiff_jax.io.arrays.padding import bounds, find_support
from jointdiff_jax.io.arrays.variables import open_variables
from jointdiff_jax.io.formats import Format, blaming, detect
from jointdiff_jax.io.raw import ismrmrd_file
from jointdiff_jax.io.scan import ReadOptions, Scan, spell_shape
from jointdiff_jax.io.selection import parse_slices
from jointdiff_jax.io.trajectories import UNITS


def open_scan(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    axes: str | None = None,
    slices: str | None = None,
    domain: str | None = None,
    trajectory: str | os.PathLike[str] | None = None,
    trajectory_units: str | None = None,
    matrix: int | tuple[int, int] | None = None,
) -> Scan:
    """Open a raw file of any format in docs/formats.md; the options are the flags of `jointdiff recon`.

    The chosen slices are read once, one at a time, so that bad data raise `InputError` here and not in
    the middle of a reconstruction.
    """
    for name, value, allowed in (("domain", domain, DOMAINS), ("trajectory_units", trajectory_units, UNITS)):
        if value is not None and value not in allowed:
            raise InputError(f"{name} cannot be {value!r}. Use one of {', '.join(allowed)}.")
    options = ReadOptions(
        key=key,
        axes=axes,
        domain=domain,
        trajectory=None if trajectory is None else Path(trajectory),
        trajectory_units=trajectory_units,
        matrix=(matrix, matrix) if isinstance(matrix, int) else matrix,
    )
    path = Path(path)
    with blaming(path), ExitStack() as resources:
        scan, says_its_domain = _read(path, options, resources)
        numbers = tuple(range(scan.shape[0])) if slices is None else parse_slices(slices, scan.shape[0])
        scan, probe = _surveyed(replace(scan, slice_numbers=numbers))
        if scan.trajectory is None:
            if options.matrix or options.trajectory_units:
                raise InputError(
                    "--matrix and --trajectory-units are for data on a trajectory. Add --trajectory."
                )
            if not says_its_domain and (conversions := find_conversions(probe, domain)):
                scan, _ = _surveyed(_converted(scan, conversions))
            scan = _with_support(scan)
        return _finished(scan, path, resources.pop_all())


def files_of(path: Path) -> tuple[Path, ...]:
    """The files that opening `path` reads: two for BART."""
    return (path,) if bart.header_of(path) is None else bart.pair_of(path)


def _read(path: Path, options: ReadOptions, resources: ExitStack) -> tuple[Scan, bool]:
    """The scan as its format has it, and whether that format can only hold centred k-space."""
    file_format = detect(path)
    if file_format is Format.SIEMENS:
        from jointdiff_jax.io.raw import siemens  # twixtools takes over a second to import

        return siemens.read_scan(path, options, resources), True
    if file_format is not Format.HDF5:
        variables = open_variables(path, file_format, resources)
        return bare.read_scan(variables, file_format, options, resources), False
    file = resources.enter_context(h5py.File(path, "r"))
    if ismrmrd_file.find_groups(file) and not isinstance(file.get(options.key or "kspace"), h5py.Dataset):
        return ismrmrd_file.read_scan(file, options, resources), True
    variables = hdf5.open_arrays(file)
    if "kspace" in variables and options.key in (None, "kspace"):
        return fastmri.read_scan(file, variables, options, resources), False
    if "reconstruction" in variables and options.key is None:
        raise InputError("it is a reconstruction, without k-space. Give the raw file.")
    return bare.read_scan(variables, file_format, options, resources), False


def _surveyed(scan: Scan) -> tuple[Scan, np.ndarray]:
    """Check every chosen slice. Gives the scan with `sampled`, and its strongest slice."""
    sampled = np.zeros(scan.shape[2:], bool)
    strongest, most, has_phase = None, 0.0, False
    for number in scan.slice_numbers:
        kspace = scan.read_slice(number)
        if not np.isfinite(kspace).all():
            raise InputError(
                f"slice {number} holds NaN, infinity or values beyond float32. "
                "Repair the data, or leave the slice out with --slices."
            )
        sampled |= kspace.any(0)
        has_phase = has_phase or bool(kspace.imag.any())
        if (strength := float(np.abs(kspace).sum(dtype=float))) > most:
            strongest, most = kspace, strength
    if strongest is None:
        raise InputError("the data are all zeros. Check the export, --key and --slices.")
    if not has_phase:
        raise InputError(
            "the data are real-valued (every imaginary part is zero). Give the complex raw data."
        )
    return replace(scan, sampled=sampled), strongest


def _converted(scan: Scan, conversions: list[Conversion]) -> Scan:
    def read_slice(number: int) -> np.ndarray:
        data = scan.read_slice(number)
        for convert in conversions:
            data = convert(data)
        return data

    return replace(scan, read_slice=read_slice)


def _with_support(scan: Scan) -> Scan:
    """Padding is what the header names or the pattern shows. Measured samples overrule a header."""
    sampled = np.asarray(scan.sampled)
    supports = [
        support
        for support in (scan.support, find_support(sampled))
        if support is not None and not (sampled & ~support).any()
    ]
    if not supports:
        return replace(scan, support=None)
    support = np.logical_and.reduce(supports)
    note = f"zero-padded from {spell_shape(support[bounds(support)].shape)}"
    return replace(scan, support=support, notes=(*scan.notes, note))


def _finished(scan: Scan, path: Path, resources: ExitStack) -> Scan:
    def read_slice(number: int) -> np.ndarray:
        with blaming(path):
            return scan.read_slice(number)

    crop = None if scan.crop == scan.image_shape else scan.crop
    return replace(scan, read_slice=read_slice, crop=crop, resources=resources)
