"""Open any supported file as a checked `Scan`."""

import functools
import inspect
import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import digest
from jointdiff_jax.io.arrays import bare, fastmri
from jointdiff_jax.io.arrays.domain import (
    DOMAINS,
    SHIFTS,
    Conversion,
    find_conversions,
    is_centred_kspace,
    is_encoded,
    refuse_epi,
)
from jointdiff_jax.io.arrays.layouts import LAYOUTS
from jointdiff_jax.io.arrays.noise import NOISE_NAMES, as_noise
from jointdiff_jax.io.arrays.padding import bounds, find_support
from jointdiff_jax.io.arrays.reference import reference_reader
from jointdiff_jax.io.bands import checked_multiband
from jointdiff_jax.io.containers import bart, hdf5
from jointdiff_jax.io.containers.variables import CALIBRATION, choose_by_name, choose_kspace, open_variables
from jointdiff_jax.io.foreign import refuse_foreign_hdf5
from jointdiff_jax.io.formats import Format, blaming, detect
from jointdiff_jax.io.raw import bruker, ismrmrd_file
from jointdiff_jax.io.scan import ReadOptions, Scan, shifted, spell_shape
from jointdiff_jax.io.selection import parse_slices
from jointdiff_jax.io.shots.frames import in_frames
from jointdiff_jax.io.shots.trajectories import UNITS


def open_scan(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    axes: str | None = None,
    slices: str | None = None,
    domain: str | None = None,
    shift: str | None = None,
    trajectory: str | os.PathLike[str] | None = None,
    trajectory_units: str | None = None,
    matrix: int | tuple[int, int] | None = None,
    calibration: str | os.PathLike[str] | None = None,
    noise: ArrayLike | os.PathLike[str] | None = None,
    sequence: str | os.PathLike[str] | None = None,
    shots_per_frame: int | None = None,
    multiband: tuple[int, float] | None = None,
) -> Scan:
    """Open a raw file of any format in docs/formats.md; the options are the flags of `jointdiff recon`.

    The chosen slices are read once, one at a time, so that bad data raise `InputError` here and not in
    the middle of a reconstruction.
    """
    choices = (
        ("domain", domain, DOMAINS),
        ("shift", shift, SHIFTS),
        ("trajectory_units", trajectory_units, UNITS),
    )
    for name, value, allowed in choices:
        if value is not None and value not in allowed:
            raise InputError(f"{name} cannot be {value!r}. Use one of {', '.join(allowed)}.")
    options = ReadOptions(
        key=key,
        axes=axes,
        domain=domain,
        trajectory=None if trajectory is None else Path(trajectory),
        trajectory_units=trajectory_units,
        matrix=(matrix, matrix) if isinstance(matrix, int) else matrix,
        sequence=None if sequence is None else Path(sequence),
        multiband=None if multiband is None else checked_multiband(multiband),
    )
    path = Path(path)
    with blaming(path), ExitStack() as resources:
        scan, says_its_domain = _read(path, options, resources)
        if calibration is not None:
            scan = _with_calibration(scan, Path(calibration), options, resources)
        if noise is not None:
            scan = replace(scan, noise=_given_noise(noise, scan.coils, resources))
        if scan.trajectory is None and (options.matrix or options.trajectory_units):
            raise InputError(
                "--matrix and --trajectory-units are for data on a trajectory. Add --trajectory."
            )
        if shift is not None and scan.trajectory is not None:
            raise InputError("--shift is for Cartesian scans, and this one has a trajectory. Leave it out.")
        says_its_domain |= scan.format in {layout.name for layout in LAYOUTS}
        scan = checked(scan, slices, domain=domain, says_its_domain=says_its_domain)
        if shots_per_frame is not None:
            scan = in_frames(scan, shots_per_frame, resources)
        return _finished(shifted(scan, shift), path, resources.pop_all())


READING_OPTIONS = tuple(inspect.signature(open_scan).parameters)[1:]


def checked(
    scan: Scan, slices: str | None = None, *, domain: str | None = None, says_its_domain: bool = True
) -> Scan:
    """A reader's scan, with the chosen slices read once, as centred k-space whose padding is known."""
    numbers = tuple(range(scan.shape[0])) if slices is None else parse_slices(slices, scan.shape[0])
    if scan.bands is not None:  # the bands of one excitation can only be solved together
        numbers = tuple(np.unique(scan.bands[np.isin(scan.bands, numbers).any(1)]).tolist())
    scan, probe, powers = _surveyed(replace(scan, slice_numbers=numbers))
    if domain is None:
        _warn_of_partitions(scan, powers)
    if scan.trajectory is not None:
        return scan
    if not says_its_domain and (conversions := find_conversions(probe, domain)):
        scan, probe, _ = _surveyed(_converted(scan, conversions))
    if domain is None:
        refuse_epi(probe)
    return _with_support(scan)


def files_of(path: Path) -> tuple[Path, ...]:
    """The files that opening `path` reads: two for BART."""
    return (path,) if bart.header_of(path) is None else bart.pair_of(path)


def _read(path: Path, options: ReadOptions, resources: ExitStack) -> tuple[Scan, bool]:
    """The scan as its format has it, and whether that format can only hold centred k-space."""
    file_format = detect(path)
    if file_format is Format.SIEMENS:
        from jointdiff_jax.io.raw import siemens  # twixtools takes over a second to import

        return siemens.read_scan(path, options, resources), True
    if options.sequence is not None:
        raise InputError("--sequence is for Siemens .dat files. Give that file, or use --trajectory.")
    if file_format is Format.BRUKER:
        return bruker.read_scan(path, options, resources), True
    if file_format is not Format.HDF5:
        variables = open_variables(path, file_format, resources)
        return bare.read_scan(variables, file_format, options, resources), False
    file = resources.enter_context(h5py.File(path, "r"))
    if ismrmrd_file.find_groups(file) and not isinstance(file.get(options.key or "kspace"), h5py.Dataset):
        return ismrmrd_file.read_scan(file, options, resources), True
    refuse_foreign_hdf5(file)
    variables = hdf5.open_arrays(file)
    if "kspace" in variables and options.key in (None, "kspace"):
        return fastmri.read_scan(file, variables, options, resources), False
    if "reconstruction" in variables and options.key is None:
        raise InputError("it is a reconstruction, without k-space. Give the raw file.")
    return bare.read_scan(variables, file_format, options, resources), False


def _has_readouts(path: Path, file_format: Format) -> bool:
    if file_format is Format.HDF5:
        with h5py.File(path, "r") as file:
            return bool(ismrmrd_file.find_groups(file))
    return file_format in (Format.SIEMENS, Format.BRUKER)


def _given_noise(noise: ArrayLike | os.PathLike[str], coils: int, resources: ExitStack) -> np.ndarray:
    if not isinstance(noise, str | os.PathLike):
        return as_noise(np.asarray(noise), coils)
    with blaming(path := Path(noise)):
        if _has_readouts(path, file_format := detect(path)):
            return as_noise(np.asarray(_read(path, ReadOptions(as_noise=True), resources)[0].noise), coils)
        array = choose_by_name(open_variables(path, file_format, resources), NOISE_NAMES).read_all()
        return as_noise(array, coils, coil_axis=bart.COIL_AXIS if file_format is Format.BART else 0)


def _with_calibration(scan: Scan, path: Path, options: ReadOptions, resources: ExitStack) -> Scan:
    if scan.trajectory is not None and scan.bands is None:
        raise InputError("--calibration is for Cartesian scans, and this one has a trajectory. Leave it out.")
    with blaming(path):
        if _has_readouts(path, file_format := detect(path)):
            other, _ = _read(path, ReadOptions(as_reference=True), resources)
            reader = _reader_by_slice(scan, other)
        else:
            variables = open_variables(path, file_format, resources)
            array = variables[CALIBRATION if CALIBRATION in variables else choose_kspace(variables, None)]
            axes = (
                bart.axis_names(array.shape, cartesian=True) if file_format is Format.BART else options.axes
            )
            reader = reference_reader(array, scan.shape, axes)
    return replace(scan, read_calibration=reader, notes=(*scan.notes, f"the reference scan {path.name}"))


def _reader_by_slice(scan: Scan, reference: Scan) -> Callable[[int], np.ndarray]:
    """The reference's slices serve each repetition of the scan's."""
    if (
        reference.trajectory is not None
        or reference.coils != scan.coils
        or scan.shape[0] % reference.shape[0]
    ):
        raise InputError(
            "it is not a Cartesian scan of the same slices and coils. Give this scan's reference."
        )
    if scan.geometry is not None and reference.geometry is not None:
        views = [
            np.multiply(each.image_shape, each.geometry.voxel_size[:2])
            for each in (scan, reference)
            if each.geometry
        ]
        if not np.allclose(views[0], views[1], 0.02):
            sizes = [spell_shape(view.round().astype(int)) for view in views]
            raise InputError(
                f"it covers {sizes[1]} mm, but the scan {sizes[0]} mm. Give this scan's reference."
            )
    return lambda number: reference.read_slice(number % reference.shape[0])


def _surveyed(scan: Scan) -> tuple[Scan, np.ndarray, np.ndarray]:
    """Check every chosen slice. Gives the scan with `sampled`, its strongest slice and all peak powers."""
    sampled = np.zeros(scan.shape[2:], bool)
    strongest, most, has_phase, powers, digests = None, 0.0, False, [], []
    for number in scan.slice_numbers:
        kspace = scan.read_slice(number)
        if not np.isfinite(kspace).all():
            raise InputError(
                f"slice {number} holds NaN, infinity or values beyond float32. "
                "Repair the data, or leave the slice out with --slices."
            )
        digests.append(digest(kspace, scan.read_calibration and scan.read_calibration(number)))
        sampled |= kspace.any(0)
        has_phase = has_phase or bool(kspace.imag.any())
        powers.append(float((magnitude := np.abs(kspace)).max()) ** 2)
        if (strength := float(magnitude.sum(dtype=float))) > most:
            strongest, most = kspace, strength
    if strongest is None:
        raise InputError("the data are all zeros. Check the export, --key and --slices.")
    if not has_phase:
        raise InputError(
            "the data are real-valued (every imaginary part is zero). Give the complex raw data."
        )
    return replace(scan, sampled=sampled, samples_digest=digest(digests)), strongest, np.array(powers)


def _warn_of_partitions(scan: Scan, powers: np.ndarray) -> None:
    """Some writers count kz as slices. `powers` are those of the chosen slices."""
    corners = None if scan.geometry is None else scan.geometry.corners
    lie_apart = scan.slices_per_slab > 1 or (corners is not None and np.ptp(corners, axis=0).any())
    if not lie_apart and len(powers) == scan.shape[0] and is_encoded(powers):
        warnings.warn(
            "the signal gathers in the middle slice, as if the slices were the partitions (kz) of a 3D scan. "
            "If so, the images are wrong: call that axis 'partition' in --axes, or count it as partitions "
            "when you write the file.",
            stacklevel=1,
        )


def _converted(scan: Scan, conversions: list[Conversion]) -> Scan:
    def converting(read: Callable[[int], np.ndarray]) -> Callable[[int], np.ndarray]:
        return lambda number: functools.reduce(lambda data, convert: convert(data), conversions, read(number))

    reference = scan.read_calibration
    if (
        reference is not None
        and (probe := reference(scan.slice_numbers[0])).any()
        and not is_centred_kspace(probe)
    ):
        reference = converting(reference)
    return replace(scan, read_slice=converting(scan.read_slice), read_calibration=reference)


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
