"""The layouts of public data sets: how each is known, what its axes are, and its conventions."""

import re
from typing import NamedTuple

from jointdiff_jax.io.containers.lazy_array import LazyArray
from jointdiff_jax.io.containers.variables import CALIBRATION, Variables
from jointdiff_jax.io.formats import Format

_MATLAB = (Format.MATLAB_5, Format.MATLAB_73)


class Layout(NamedTuple):
    # The marks: the k-space's name, its number of axes and type, and the arrays beside it.
    name: str = ""
    key: str = "kspace"  # a regular expression
    axes: str = ""  # as for --axes. MATLAB leaves out last axes of length 1.
    beside: tuple[str, ...] = ()
    formats: tuple[Format, ...] = (Format.HDF5,)
    coils: int | None = None  # for a common name, which then needs all its axes too
    # The conventions.
    is_interleaved: bool = False  # the k-space is real, with real and imaginary parts by turns
    shift: str | None = None  # as for --shift
    calibration: str = CALIBRATION  # the name of a reference scan
    pads_to_square: bool = False  # the lines are fewer than the image needs
    reverses_rows: bool = False  # of its images
    has_golden_angles: bool = False  # spokes, twice oversampled, whose trajectory is not stored
    slab: str | None = None  # kz is padded to the length of this array, and needs a forward FFT

    def stored(self, array: LazyArray) -> LazyArray:
        """The k-space, with an axis for each name."""
        return array.paired() if self.is_interleaved else array

    def names(self, array: LazyArray) -> list[str]:
        return self.axes.split(",")[: len(array.shape)]

    def fits(self, array: LazyArray) -> bool:
        names, sizes = self.axes.split(","), dict(zip(self.names(array), array.shape, strict=False))
        if self.coils and (len(names) != len(array.shape) or sizes["coil"] != self.coils):
            return False
        has_its_axes = len(names) == len(array.shape) or (
            self.formats == _MATLAB and 2 <= len(array.shape) < len(names)
        )
        if not has_its_axes or (array.dtype.kind == "f") != (self.is_interleaved or "complex" in names):
            return False
        coils, is_odd = divmod(sizes.get("coil", 1), 1 + self.is_interleaved)
        shortest = min(sizes[name] for name in ("row", "column", "sample") if name in sizes)
        is_whole = not is_odd and coils > self.is_interleaved and sizes.get("complex", 2) == 2
        return is_whole and coils < shortest


DIFFUSION = "fastMRI diffusion"
# The first that fits is taken.
LAYOUTS = (
    Layout("Calgary-Campinas", axes="slice,row,column,coil", is_interleaved=True, shift="both"),
    Layout("CMRxRecon", r"kspace_(full|sub\d+)|kus", "row,column,coil,slice,frame", formats=_MATLAB),
    Layout("CMRxRecon", axes="row,column,coil,slice,frame", formats=_MATLAB, coils=10),
    Layout("CMRxRecon", r"kspace_single_(full|sub\d+)", "row,column,slice,frame", formats=_MATLAB),
    Layout(
        DIFFUSION,
        axes="frame,slice,coil,row,column",
        beside=("calibration_data", "coil_sens_maps"),
        calibration="calibration_data",
        reverses_rows=True,
    ),
    Layout(
        "fastMRI prostate",
        axes="average,slice,coil,row,column",
        beside=("calibration_data",),
        calibration="calibration_data",
        reverses_rows=True,
        pads_to_square=True,
    ),
    Layout(
        "fastMRI breast",
        axes="complex,shot,sample,coil,partition",
        beside=("temptv",),
        has_golden_angles=True,
        slab="temptv",
    ),
    Layout("SKM-TEA", axes="slice,row,column,frame,coil", beside=("maps", "target")),
    Layout("ISMRM reproducibility challenge", "rawdata", "slice,sample,shot,coil", beside=("trajectory",)),
)


def recognise(variables: Variables, file_format: Format, key: str | None) -> tuple[Layout, str] | None:
    """The layout and the name of its k-space, which must be `key` if that is given."""
    for layout in LAYOUTS:
        names = [name for name in variables if re.fullmatch(layout.key, name) and key in (None, name)]
        has_marks = len(names) == 1 and file_format in layout.formats and {*layout.beside} <= {*variables}
        if has_marks and layout.fits(variables[names[0]]):
            return layout, names[0]
    return None
