"""Write a result's images in another format than HDF5, one slice at a time."""

import json
import warnings
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from jointdiff_jax.atomic import atomic_path, scratch_path
from jointdiff_jax.io.geometry import period_of
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.output.arrays import Images, export_array
from jointdiff_jax.io.output.planes import as_the_scanner_shows
from jointdiff_jax.io.output.preview import grey_sheet, save_picture
from jointdiff_jax.io.output.targets import ARRAY_SUFFIXES, DICOM, Target

_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def record_of(result: h5py.File) -> str:
    """What an exported file says of how it was made."""
    return json.dumps(
        {
            "format_version": int(result.attrs["format_version"]),
            "jointdiff_version": result.attrs["jointdiff_version"],
            "settings": json.loads(result.attrs["settings"]),
        }
    )


def export(result: h5py.File, origin: Origin, target: Target) -> None:
    """Write the images atomically."""
    images, record = Images(result, target.complex), record_of(result)
    if target.kind == DICOM:
        _write_dicom(result, origin, target, record)
    elif target.kind in ARRAY_SUFFIXES:
        export_array(images, target.path, record, origin.bart_axes if target.input_layout else ())
    elif target.kind == ".png":
        with atomic_path(target.path) as temporary:
            save_picture(grey_sheet(result, origin), temporary, record)
    else:
        with atomic_path(target.path) as temporary:
            _write_nifti(images, origin, temporary, record)


def _write_dicom(result: h5py.File, origin: Origin, target: Target, record: str) -> None:
    """The files get their names, and an earlier result goes, only when all are written."""
    from jointdiff_jax.io.output.dicom import dicom_images  # pydicom is slow to import

    with ExitStack() as stack:
        names = {}
        for name, image in dicom_images(
            *as_the_scanner_shows(result, origin),
            json.dumps(target.identity_for(origin) | json.loads(record)),
            with_phase=target.complex,
            keep_patient=target.keep_patient,
        ):
            names[name] = stack.enter_context(scratch_path(target.beside))
            image.save_as(names[name], enforce_file_format=True)
        # The first image goes first and comes last, so that it vouches for the whole series.
        for path in target.existing():
            path.unlink()
        for name, temporary in reversed(names.items()):
            temporary.replace(target.path / name)


def _time_step(origin: Origin, stride: int) -> float | None:
    """The seconds between volumes of `stride` slices, if they are evenly spaced time frames."""
    varying = ",".join(name for name in origin.counters if name != "slice")
    clock = {"repetition": "acquisition", "phase": "trigger"}.get(varying, "")
    steps = np.diff(origin.times_ms().get(clock, np.zeros(1))[::stride]) / 1000
    return float(steps.mean()) if steps.size and np.ptp(steps) < 0.2 * steps.mean() else None


def _write_nifti(images: Images, origin: Origin, path: Path, record: str) -> None:
    """Axes (row, column, slice[, volume]). Without a known orientation both transforms are marked unknown."""
    import nibabel

    (count, rows, columns), geometry = images.sizes.values(), origin.geometry
    places = origin.positions if geometry is None or geometry.corners is None else geometry.corners
    depth = count if places is None else period_of(places)
    offsets = np.zeros(1) if geometry is None else geometry.slab_offsets(range(count))
    starts = (offsets - offsets.min()).round().astype(int)
    if np.abs(offsets - offsets.min() - starts).max() > 0.1:
        warnings.warn("the slabs share no grid, so the NIfTI moves some by up to half a voxel.", stacklevel=1)
    width, volumes, depth = columns + int(starts.max()), count // depth, depth // len(starts)
    header = nibabel.Nifti1Header()
    header.set_data_dtype(images.dtype)
    header.set_data_shape((rows, width, depth, volumes)[: 3 + (volumes > 1)])
    if geometry is not None:
        seconds = _time_step(origin, count // volumes)
        header.set_xyzt_units("mm", "sec" if seconds else None)
        header.set_zooms((*geometry.voxel_size, seconds or 1)[: 3 + (volumes > 1)])
        leftmost = range(count)[int(starts.argmin()) * depth :][:depth]
        if (affine := geometry.affine(leftmost)) is not None:
            header.set_qform(_LPS_TO_RAS @ affine, code="scanner")
            header.set_sform(_LPS_TO_RAS @ affine, code="scanner")
        elif geometry.corners is not None:
            warnings.warn("the slices form no even stack, so the NIfTI has no orientation.", stacklevel=1)
    header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", record.encode()))
    with nibabel.openers.Opener(str(path), "wb") as file:
        header.write_to(file)
        # Where slabs overlap, the one whose middle is nearer has the better slab profile.
        owners = np.abs(np.arange(width) - (starts[:, None] + (columns - 1) / 2)).argmin(0)
        for volume, number in np.ndindex(volumes, depth):
            joined = np.zeros((rows, width), header.get_data_dtype())
            for slab, start in enumerate(starts):
                image, place = (
                    images[(volume * len(starts) + slab) * depth + number],
                    slice(start, start + columns),
                )
                np.copyto(joined[:, place], image, where=owners[place] == slab)
            file.write(joined.tobytes("F"))
