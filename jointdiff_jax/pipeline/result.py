"""What a reconstruction gives."""

import dataclasses
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jointdiff_jax.errors import InputError
from jointdiff_jax.io.formats import blaming
from jointdiff_jax.io.geometry import Geometry
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.output.result import describe_result, read_origin
from jointdiff_jax.pipeline.verdict import warn_of

_DATASETS = {"image": "reconstruction"}  # where the result file has another name


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """The result of `reconstruct`, with a slice axis if k-space had one, or of `reconstruct_file`."""

    image: np.ndarray
    """([slice,] row, column), float32, in the units of the input."""
    sensitivities: np.ndarray
    """([slice,] coil, row, column), complex64, of unit root sum of squares, for the physical coils."""
    std: np.ndarray | None
    """The spread of the samples, shaped like `image`; None for one sample."""
    data_fit: np.ndarray
    """([slice],): the model's residual over the noise level; about 1 or less when it explains the data."""
    poor_fit: np.ndarray
    """([slice],): True where the image is not to be trusted."""
    noise_level: np.ndarray
    """([slice],): the estimated deviation of one complex sample, in the units of the input."""
    settings: dict[str, Any]
    """Everything that was used, as plain values."""
    phase: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((), np.float32))
    """In radians, shaped like `image`: the coil images are image * exp(i phase) * sensitivities."""
    second_sensitivities: np.ndarray | None = None
    """Like `sensitivities`, for anatomy that folds in, and zero elsewhere. None without fold-over."""
    zero_filled: np.ndarray | None = None
    """Like `image`, from the measured samples alone: the root sum of squares of their inverse transform."""
    error_bar: np.ndarray | None = None
    """Like `image`, with the method fast: a bound on each pixel's error that holds 9 times in 10."""
    doubtful: np.ndarray | None = None
    """Like `image`, with the method fast: True where a false structure is likely."""
    noise_std: np.ndarray | None = None
    """Like `image`, with replicas: the deviation that the scan's noise gives each pixel."""
    g_factor: np.ndarray | None = None
    """With replicas: `noise_std` over a full scan's, and over the root of the acceleration."""
    poor_fit_cause: np.ndarray = dataclasses.field(default_factory=lambda: np.array(""))
    """([slice],): a word such as "sampling" where `poor_fit` is True (docs/warnings.md), and otherwise ""."""
    echo_offset: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(2, int))
    """([slice,] 2): the rows and columns by which the echo was found beyond the centre, and moved back."""
    gradient_delays: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(3, np.float32))
    """([slice,] 3): those corrected in a radial scan, in samples: along rows, along columns, coupling."""
    statistics: np.ndarray | None = None
    """([slice],): the numbers behind the verdict, by name, as in `statistics["line_phase"]`."""
    mended: np.ndarray | None = None
    """([slice],): what was dropped or corrected, by name, as in `mended["spikes"]`; zeros if nothing."""
    dropped: np.ndarray | None = None
    """([slice,] row, column) of k-space: True for samples that were left out as flawed. None off the grid."""
    noise_floor: np.ndarray | None = None
    """([slice],): with a basis, what is added to the frames' magnitudes, as a root sum of squares."""
    mask: np.ndarray | None = None
    """(slice, row, column): the samples kept, if `reconstruct_file` undersampled the scan."""
    origin: Origin = dataclasses.field(default_factory=Origin, repr=False)
    """What is known of the slices besides their pixels."""

    @property
    def geometry(self) -> Geometry | None:
        """Where these very pixels lie in the patient, as far as their file says."""
        return self.origin.geometry

    @property
    def counters(self) -> Mapping[str, np.ndarray]:
        """Such as "contrast" -> (slice,), for those of a raw file's counters that vary."""
        return self.origin.counters

    @property
    def coefficients(self) -> np.ndarray | None:
        """With a basis: complex ([position,] coefficient, row, column). The frames are the basis times it."""
        if self.origin.basis is None:
            return None
        positions = list(self.origin.coefficients(self.image, self.phase, self.noise_floor))
        return np.stack(positions) if positions[1:] else positions[0]

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that have a value for each slice."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def datasets(self) -> dict[str, np.ndarray]:
        """`arrays` as the result file has them."""
        arrays = self.arrays() | {"poor_fit_cause": self.poor_fit_cause.astype("S16")}
        with_slices = {name: value[None] if self.image.ndim == 2 else value for name, value in arrays.items()}
        return {_DATASETS.get(name, name): value for name, value in with_slices.items()}

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        format: str | None = None,
        complex: bool = False,
        keep_patient: bool = False,
        input_layout: bool = False,
        save_sensitivities: str | os.PathLike[str] | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write it as `jointdiff recon -o path` would, whose flags these options are."""
        from jointdiff_jax.io.output.targets import Target
        from jointdiff_jax.io.output.writing import write_result

        target = Target(
            Path(path),
            format=format,
            complex=complex,
            keep_patient=keep_patient,
            input_layout=input_layout,
            sensitivities=None if save_sensitivities is None else Path(save_sensitivities),
            overwrite=overwrite,
        )
        target.check(self.origin.inputs)
        datasets = self.datasets()
        count = len(datasets["reconstruction"])
        write_result(
            target, self.origin.for_slices(count), lambda _: [(range(count), datasets, self.settings)]
        )

    def _repr_png_(self) -> bytes:
        """For notebooks."""
        from jointdiff_jax.io.output.preview import preview

        datasets, png = self.datasets(), io.BytesIO()
        preview(datasets, self.origin.for_slices(len(datasets["reconstruction"]))).save(png, "PNG")
        return png.getvalue()


def load_result(path: str | os.PathLike[str]) -> Reconstruction:
    """Open an .h5 result again. It has a slice axis, and warns of its poor slices as it did when it was made.

    Raises:
        InputError: if the file is no result of jointdiff.
    """
    with blaming(path := Path(path)):
        path.stat()
        if (description := describe_result(path)) is None:
            raise InputError(
                "it is not a result of jointdiff. Give an .h5 file that `recon` or `save` wrote."
            )
        with h5py.File(path, "r") as file:
            arrays = {name: item[()] for name, item in file.items() if isinstance(item, h5py.Dataset)}
            origin = read_origin(file)
        image = arrays.pop(_DATASETS["image"])
        # Results of jointdiff 0.1 lack these. Their maps hold the phase, and they knew one cause.
        fields: dict[str, Any] = {
            "std": None,
            "phase": np.zeros_like(image),
            "poor_fit_cause": np.where(arrays["poor_fit"], "residual", ""),
            "echo_offset": np.zeros((len(image), 2), int),
            "gradient_delays": np.zeros((len(image), 3), np.float32),
        } | {name: arrays[name] for name in Reconstruction.__annotations__ if name in arrays}
        fields["poor_fit_cause"] = fields["poor_fit_cause"].astype("U16")
    warn_of(fields["poor_fit_cause"].tolist(), origin.slice_numbers, stacklevel=2)
    return Reconstruction(image=image, settings=description["settings"], origin=origin, **fields)


Part = tuple[list[int], Reconstruction]  # the places of some slices in a whole, and those slices


def selected(result: Reconstruction, index: int | Sequence[int] | slice) -> Reconstruction:
    arrays: dict[str, Any] = {name: value[index, ...] for name, value in result.arrays().items()}
    return dataclasses.replace(result, **arrays)


def joined(parts: Iterable[Part], count: int) -> Reconstruction:
    """`count` slices from parts that hold each of them."""
    arrays: dict[str, Any] = {}
    for places, part in parts:
        for name, value in part.arrays().items():
            if name not in arrays:
                arrays[name] = np.zeros((count, *value.shape[1:]), value.dtype)
            arrays[name][places] = value
    return dataclasses.replace(part, **arrays)
