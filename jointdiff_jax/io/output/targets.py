"""Where results go, and the checks that keep them from destroying anything."""

import collections
import re
import tempfile
from collections.abc import Collection, Iterable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import digest
from jointdiff_jax.io.foreign import ForeignFormatError
from jointdiff_jax.io.formats import Format, blaming, detect
from jointdiff_jax.io.opening import files_of
from jointdiff_jax.io.origin import FileIdentity, Origin
from jointdiff_jax.io.output.preview import picture_record
from jointdiff_jax.io.output.result import describe_result

HDF5_SUFFIXES = (".h5", ".hdf5")
ARRAY_SUFFIXES = (".cfl", ".npy", ".mat")
SUFFIXES = (*HDF5_SUFFIXES, ".nii", ".nii.gz", *ARRAY_SUFFIXES, ".png")
DICOM = "dicom"
_SCAN_SUFFIXES = (".h5", ".hdf5", ".mrd", ".npy", ".npz", ".mat", ".dat", ".cfl", ".hdr")


@dataclass(frozen=True)
class Target:
    """A file whose suffix chooses the format, or a folder of DICOM images."""

    path: Path
    _: KW_ONLY
    format: str | None = None
    complex: bool = False
    keep_patient: bool = False
    input_layout: bool = False
    sensitivities: Path | None = None  # a further file, for the coil maps
    overwrite: bool = False

    @property
    def kind(self) -> str:
        """DICOM, or one of SUFFIXES."""
        if self.format not in (None, DICOM):
            raise InputError(
                f"the format {self.format!r} is unknown. Use {DICOM!r}, or let the suffix choose."
            )
        kind = self.format or next(
            (suffix for suffix in SUFFIXES if self.path.name.lower().endswith(suffix)), None
        )
        if kind is None:
            raise InputError(
                f"{self.path}: the suffix chooses the output's format. Use one of {', '.join(SUFFIXES)}, "
                "or a folder with --format dicom."
            )
        return kind

    @property
    def is_hdf5(self) -> bool:
        return self.kind in HDF5_SUFFIXES

    @property
    def beside(self) -> Path:
        """The name for files that stand beside the result's own."""
        return self.path / "jointdiff" if self.kind == DICOM else self.path

    @property
    def preview(self) -> Path | None:
        """`out.h5.png` for `out.h5`: the whole name is kept, so no two results share a preview."""
        return None if self.kind in (".png", DICOM) else self.path.with_name(f"{self.path.name}.png")

    def result_files(self) -> list[Path]:
        """In a DICOM folder, those that an earlier result left."""
        if self.kind == DICOM:
            return sorted(
                path
                for kind in ("magnitude", "phase")
                for path in self.path.glob(f"{kind}_{'[0-9]' * 5}*.dcm")
            )
        return [self.path, self.path.with_suffix(".hdr")] if self.kind == ".cfl" else [self.path]

    def files_written(self) -> list[Path]:
        maps = Target(self.sensitivities).result_files() if self.sensitivities else []
        return [*self.result_files(), *filter(None, [self.preview]), *maps]

    def check(self, inputs: Collection[FileIdentity], *, create_folder: bool = False) -> None:
        """Refuse what cannot be written, or would destroy something."""
        if self.complex and self.kind == ".png":
            raise InputError("a .png cannot be complex. Write .cfl, .npy or .nii, or leave out --complex.")
        if self.keep_patient and self.kind != DICOM:
            raise InputError(
                "only DICOM can name the patient. Add --format dicom, or leave out --keep-patient."
            )
        if self.input_layout and self.kind != ".cfl":
            raise InputError("--input-layout is for BART's files. Write a .cfl, or leave it out.")
        if self.sensitivities and self.sensitivities.suffix.lower() not in ARRAY_SUFFIXES:
            raise InputError(
                f"coil maps are saved as {', '.join(ARRAY_SUFFIXES)}. Use one of these suffixes."
            )
        if len({path.resolve() for path in self.files_written()}) < len(self.files_written()):
            raise InputError("the image and the coil maps would be one file. Give them different names.")
        for path in self.files_written():
            if path.is_dir():
                raise InputError(f"{path} is a folder. Choose another name.")
            if path.exists() and (path.stat().st_dev, path.stat().st_ino) in inputs:
                raise InputError(f"{path} is an input, and inputs are never replaced. Choose another name.")
        existing = [path for path in self.files_written() if path.exists()]
        if self.preview in existing and picture_record(self.preview) == "preview":
            existing.remove(self.preview)
        if existing and not self.overwrite:
            raise InputError(f"{existing[0]} exists. Pass --overwrite to replace it, or choose another name.")
        check_writable(self.beside.parent, create=create_folder or self.kind == DICOM)
        if self.sensitivities:
            check_writable(self.sensitivities.parent)

    def existing(self) -> list[Path]:
        return [path for path in self.result_files() if path.exists()]

    def identity_for(self, origin: Origin) -> dict[str, str]:
        """That of the result which `origin` would give here. Two flags change what DICOM holds."""
        if self.kind != DICOM or not origin.identity:
            return dict(origin.identity)
        options = digest(origin.identity["options"], self.complex, self.keep_patient)
        return {**origin.identity, "options": options}

    def stored_identity(self) -> dict[str, str] | None:
        """That of an HDF5 or DICOM result: empty if it has none, and None if this is no whole result."""
        with blaming(self.path):
            if self.kind != DICOM:
                return (describe_result(self.path) or {}).get("identity")
            import pydicom

            if not (first := self.path / "magnitude_00001.dcm").exists():
                return None
            header = pydicom.dcmread(first, stop_before_pixels=True, force=True)
            found = re.findall(r'"(scan|options)": "(\w+)"', header.get("DerivationDescription", ""))
            return dict(found) if "jointdiff" in header.get("SoftwareVersions", "") else None


def identities(paths: Iterable[Path]) -> frozenset[FileIdentity]:
    """The existing files behind these names, whatever links lead to them."""
    files = [file for path in paths for file in _files_if_readable(path) if file.exists()]
    return frozenset((status.st_dev, status.st_ino) for status in map(Path.stat, files))


def check_writable(folder: Path, *, create: bool = False) -> None:
    try:
        if create:
            folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()  # permission bits do not show read-only mounts
    except OSError as error:
        raise InputError(
            f"cannot write in {folder} ({error.strerror}). Create that folder, or choose another."
        ) from error


def plan_folder(source: Path, output: Path, helpers: frozenset[FileIdentity]) -> dict[Path, Path]:
    """Each scan in `source` with its result in `output`, in a fixed order, leaving out `helpers`."""
    scans = [
        path
        for path in sorted(source.iterdir())
        if not path.name.startswith(".") and _is_scan(path) and not identities([path]) & helpers
    ]
    if not scans:
        raise InputError(
            f"{source} has no scans; its subfolders are not searched. Name the folder that has them."
        )
    stems = collections.Counter(path.stem.casefold() for path in scans)
    plan = {
        path: output / f"{path.stem if stems[path.stem.casefold()] == 1 else path.name}.h5" for path in scans
    }
    name, count = collections.Counter(target.name.casefold() for target in plan.values()).most_common(1)[0]
    if count > 1:
        raise InputError(f"several scans in {source} would be written to {name}. Rename one of them.")
    return plan


def _is_scan(path: Path) -> bool:
    """A scan by content, or by suffix so that a damaged one is reported. A BART pair counts once."""
    if path.is_dir():
        return False
    try:
        if detect(path) is Format.BART:
            header, data = files_of(path)
            return path == (data if data.exists() and data.stem == header.stem else header)
    except ForeignFormatError:
        return True
    except (InputError, OSError):
        return path.suffix.lower() in _SCAN_SUFFIXES
    return path.suffix.lower() not in (".zip", ".xlsx", ".docx", ".pptx")  # archives, like .npz


def _files_if_readable(path: Path) -> tuple[Path, ...]:
    try:
        return files_of(path)
    except OSError:
        return (path,)
