"""Write a result's images as NIfTI, BART, NumPy or PNG, one slice at a time."""

import json
import warnings
from pathlib import Path

import h5py
import numpy as np

from jointdiff_jax.atomic import atomic_path
from jointdiff_jax.errors import InputError
from jointdiff_jax.io.arrays import bart
from jointdiff_jax.io.output.preview import write_picture
from jointdiff_jax.io.scan import Scan, middle

HDF5_SUFFIXES = (".h5", ".hdf5")
SUFFIXES = (*HDF5_SUFFIXES, ".nii", ".nii.gz", ".cfl", ".npy", ".png")
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def suffix_of(target: Path) -> str:
    for suffix in SUFFIXES:
        if target.name.lower().endswith(suffix):
            return suffix
    raise InputError(f"{target}: the suffix chooses the output's format. Use one of {', '.join(SUFFIXES)}.")


def result_files(target: Path) -> tuple[Path, ...]:
    return (target, target.with_suffix(".hdr")) if suffix_of(target) == ".cfl" else (target,)


def export(result: h5py.File, scan: Scan, target: Path) -> None:
    """Write `reconstruction` atomically in the format of `target`'s suffix."""
    images = result["reconstruction"]
    record = json.dumps(
        {
            "format_version": int(result.attrs["format_version"]),
            "jointdiff_version": result.attrs["jointdiff_version"],
            "settings": json.loads(result.attrs["settings"]),
        }
    )
    suffix = suffix_of(target)
    with atomic_path(target) as temporary:
        if suffix == ".png":
            write_picture(result, temporary, text=record)
        elif suffix == ".npy":
            _write_npy(images, temporary)
        elif suffix == ".cfl":
            with atomic_path(target.with_suffix(".hdr")) as header:
                _write_bart(images, temporary, header, record)
        else:
            _write_nifti(images, scan, temporary, record)


def _write_npy(images: h5py.Dataset, path: Path) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": images.shape}
        )
        for image in images:
            file.write(image.astype("<f4").tobytes())


def _write_bart(images: h5py.Dataset, data: Path, header: Path, record: str) -> None:
    sizes = [*images.shape[1:], *[1] * 14]
    sizes[bart.SLICE_AXIS] = len(images)
    with data.open("wb") as file:
        for image in images:
            file.write(image.astype(bart.DTYPE).tobytes("F"))
    header.write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n# Jointdiff\n{record}\n", encoding="ascii")


def _write_nifti(images: h5py.Dataset, scan: Scan, path: Path, record: str) -> None:
    """Axes (row, column, slice[, volume]). Without a known orientation both transforms are marked unknown."""
    import nibabel

    count, rows, columns = images.shape
    geometry = scan.geometry
    depth = count if geometry is None else geometry.slices_per_volume(scan.slice_numbers)
    offsets = np.zeros(1) if geometry is None else geometry.slab_offsets(scan.slice_numbers)
    starts = (offsets - offsets.min()).round().astype(int)
    if np.abs(offsets - offsets.min() - starts).max() > 0.1:
        warnings.warn("the slabs share no grid, so the NIfTI moves some by up to half a voxel.", stacklevel=1)
    width, volumes, depth = columns + int(starts.max()), count // depth, depth // len(starts)
    header = nibabel.Nifti1Header()
    header.set_data_dtype(np.float32)
    header.set_data_shape((rows, width, depth, volumes)[: 3 + (volumes > 1)])
    if geometry is not None:
        header.set_xyzt_units("mm")
        header.set_zooms((*geometry.voxel_size, 1)[: 3 + (volumes > 1)])
        first_pixel = middle(scan.image_shape[0], rows).start, middle(scan.image_shape[1], columns).start
        leftmost = scan.slice_numbers[int(starts.argmin()) * depth :][:depth]
        if (affine := geometry.affine(leftmost, first_pixel)) is not None:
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
