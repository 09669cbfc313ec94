"""The report's pictures, as PNG data URIs. No text or box is drawn into an image."""

import base64
import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy.ndimage import uniform_filter

from jointdiff_jax.evaluation.spline import Spline
from jointdiff_jax.io.output.preview import hues

ERROR_GAIN = 5
_WHITE_PERCENTILE = 99.9
_ZOOM = 2


def _uri(png: io.BytesIO) -> str:
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


def _grey(values: np.ndarray) -> Image.Image:
    return Image.fromarray((255 * np.clip(np.nan_to_num(values), 0, 1)).round().astype(np.uint8))


def _encoded(picture: Image.Image) -> str:
    png = io.BytesIO()
    picture.save(png, "PNG")
    return _uri(png)


def plain(values: np.ndarray) -> str:
    """(row, column[, colour]) from black at 0 to white at 1."""
    return _encoded(_grey(values.astype(np.float32)))


def side_by_side(maps: np.ndarray) -> str:
    """Magnitudes and phases (2, coil, row, column): a row in grey, and below it one in hues."""
    magnitude, phase = (np.hstack(list(part)).astype(np.float32) for part in maps)
    return plain(np.vstack([magnitude[..., None].repeat(3, -1), hues(phase)]))


class Viewer:
    """Shows every image of one slice on the reference's grey scale, with the same zoom window."""

    def __init__(self, reference: np.ndarray) -> None:
        self._reference = reference
        self.white = float(np.percentile(reference, _WHITE_PERCENTILE) or reference.max())
        side = max(min(reference.shape) // (2 * _ZOOM), 1)
        # The window with the most detail near the middle; further out, the body's outline would always win.
        detail = uniform_filter(np.hypot(*np.gradient(reference / self.white)), side)
        middle = tuple(slice(3 * size // 8, size - 3 * size // 8) for size in reference.shape)
        best = np.unravel_index(detail[middle].argmax(), detail[middle].shape)
        starts = (int(part.start + at) - side // 2 for part, at in zip(middle, best, strict=True))
        self._window = tuple(slice(start, start + side) for start in starts)
        (rows, columns), (height, width) = self._window, reference.shape
        sizes = np.tile((width, height + 1 + width // 2), 2)
        self.window = tuple(100 * np.array([columns.start, rows.start, side, side]) / sizes)

    def with_inlays(self, image: np.ndarray) -> str:
        """The image; below it the window's error on the left and its zoom on the right."""
        height, width = image.shape
        side = width // 2
        picture = Image.new("L", (width, height + 1 + side), "white")
        picture.paste(_grey(image / self.white))
        for left, values in ((0, ERROR_GAIN * np.abs(image - self._reference)), (side + 1, image)):
            inlay = _grey(values[self._window] / self.white).resize((side, side), Image.Resampling.NEAREST)
            picture.paste(inlay, (left, height + 1))
        return _encoded(picture)

    def error(self, values: np.ndarray) -> str:
        return plain(ERROR_GAIN * values / self.white)


def spline_plot(spline: Spline) -> str:
    """The curve and its knots, and beside it its departure from the identity."""
    figure = Figure(figsize=(7, 3), layout="constrained")
    intensity = np.linspace(0, spline.reconstructed[-1], 200)
    for axes, label, slope in zip(figure.subplots(1, 2), ("reference", "correction"), (0, 1), strict=True):
        axes.plot(intensity, (1 - slope) * intensity, ":", color="grey")
        axes.plot(intensity, spline.curve(intensity) - slope * intensity)
        axes.plot(spline.reconstructed, spline.reference - slope * spline.reconstructed, ".", color="black")
        axes.set(xlabel="reconstruction / its 99th percentile", ylabel=label)
    return _drawn(figure)


def psnr_plot(curves: Mapping[str, Sequence[tuple[float, float]]]) -> str:
    """For each method, the acceleration and the mean PSNR under each pattern."""
    axes = (figure := Figure(figsize=(7, 3.5), layout="constrained")).subplots()
    lines = [axes.plot(*np.transpose(sorted(points)), "o:")[0] for points in curves.values()]
    figure.legend(lines, curves, loc="outside right upper")
    axes.set(xlabel="acceleration", ylabel="PSNR in dB")
    return _drawn(figure)


def _drawn(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100, metadata={"Software": None})
    return _uri(png)
