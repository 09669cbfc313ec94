"""What an evaluation finds: the rows of its tables and the pictures of its report."""

from dataclasses import dataclass, field
from typing import NamedTuple

from jointdiff_jax.evaluation.spline import Correction
from jointdiff_jax.metrics import Scores


class ImageScore(NamedTuple):
    scan: str
    pattern: str
    method: str
    paper: Scores
    fastmri: Scores
    seconds: float | None  # per slice, without compilation; None for another tool
    acceleration: float
    slices: int
    contrast: str
    causes: list[str] | None = None  # of each slice's mark, or ""; None for a method that gives no marks


class CoilScore(NamedTuple):
    scan: str
    pattern: str
    method: str
    residual: float  # the norm of the null-space residual over the reference's; the mean over slices
    calibration_lines: int


class Panel(NamedTuple):
    """Pictures of one method on one slice, as data URIs."""

    method: str
    image: str
    caption: str = ""
    residual: str | None = None  # the whole error of an image, or the null-space residual of maps


class Plate(NamedTuple):
    """The middle slice of one scan under one pattern."""

    scan: str
    pattern: str
    slice_number: int
    acceleration: float
    mask: str
    white: float  # in the images, in the scan's units
    window: tuple[float, ...]  # of the zoom: left, top, width and height, in percent of a panel's picture
    images: list[Panel]
    coils: list[Panel]


@dataclass
class Findings:
    images: list[ImageScore] = field(default_factory=list)
    coils: list[CoilScore] = field(default_factory=list)
    plates: list[Plate] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    finishes: dict[str, str] = field(default_factory=dict)  # what was done to each method's own image
    remark: str = ""  # if that favours some
    correction: Correction | None = None  # the spline that was applied or fitted
    computed: int = 0  # reconstructions and ESPIRiT calibrations, counted per slice
    resumed: int = 0
