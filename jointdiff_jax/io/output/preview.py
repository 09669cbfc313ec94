"""A result as one picture."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, PngImagePlugin

from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.selection import spell_slices

Datasets = Mapping[str, np.ndarray]  # an open result file will do, and is then read slice by slice
_WHITE_PERCENTILE = 99.9  # one bright vessel must not darken the rest
_MOST_SLICES, _MOST_FRAMES, _MOST_POSITIONS = 16, 6, 3
_LINE, _LETTER, _SCALE_WIDTH, _LEAST_WIDTH = 14, 6, 128, 300  # pixels
_ALARM = "#ff5050"
_SPREADS = ("std", "noise_std", "error_bar")
_OUTLINE_GAP = 4  # pixels around a doubtful place


def save_picture(picture: Image.Image, path: Path, record: str) -> None:
    info = PngImagePlugin.PngInfo()
    info.add_text("jointdiff", record)
    picture.save(path, "PNG", pnginfo=info, compress_level=1)


def picture_record(path: Path) -> str | None:
    """What `save_picture` was given; None for another program's file."""
    with suppress(OSError, Image.DecompressionBombError), Image.open(path, formats=["PNG"]) as picture:
        return picture.info.get("jointdiff")
    return None


def _evenly(places: Sequence[int], most: int) -> list[int]:
    shown = min(len(places), most)
    return [places[int((n + 0.5) * len(places) / shown)] for n in range(shown)]


def hues(phase: np.ndarray) -> np.ndarray:
    """(..., colour) from 0 to 1. They wrap as the phase does."""
    return 0.5 + 0.5 * np.cos(phase[..., None] + 2 * np.pi * np.arange(3) / 3)


def _labelled(levels: np.ndarray, label: str) -> Image.Image:
    """(row, column[, colour]) from 0 to 1."""
    tile = Image.fromarray((255 * np.clip(levels, 0, 1)).round().astype(np.uint8))
    ImageDraw.Draw(tile).text((2, 0), label, fill="white")
    return tile


class _Tiles:
    """The pictures of a slice, on scales that all of `places` share."""

    def __init__(self, datasets: Datasets, origin: Origin, places: Sequence[int]) -> None:
        self._datasets, self._numbers = datasets, origin.slice_numbers
        self.whites = {
            name: max(float(np.percentile(datasets[name][place], _WHITE_PERCENTILE)) for place in places)
            for name in ("reconstruction", *_SPREADS)
            if name in datasets
        }

    def _levels(self, name: str, place: int) -> np.ndarray:
        return self._datasets[name][place] / (self.whites[name] or 1)

    def grey(self, place: int, spreads: Sequence[str] = ("std",)) -> list[Image.Image]:
        label = str(self._numbers[place]) if len(self._numbers) > 1 else ""
        tiles = [_labelled(self._levels("reconstruction", place), label)]
        for name in spreads:
            if (white := self.whites.get(name)) is not None:
                factor = f"x {self.whites['reconstruction'] / white:.3g}" if white else "= 0"
                tiles.append(_labelled(self._levels(name, place), f"{name} {factor}"))
        return tiles

    def in_colour(self, place: int) -> list[Image.Image]:
        """A poor image has a red border, and an outline where it is doubtful. Air has no phase."""
        (image, *spread), tiles = self.grey(place, _SPREADS), []
        if cause := self._datasets["poor_fit_cause"][place].decode():
            draw = ImageDraw.Draw(image := image.convert("RGB"))
            draw.rectangle((0, 0, image.width - 1, image.height - 1), outline=_ALARM, width=2)
            if "doubtful" in self._datasets:
                doubtful = Image.fromarray(np.uint8(255) * self._datasets["doubtful"][place])
                wider = doubtful.filter(ImageFilter.MaxFilter(2 * _OUTLINE_GAP + 1))
                image.paste(_ALARM, mask=wider.filter(ImageFilter.FIND_EDGES))
            draw.text((4, image.height - _LINE - 2), f"poor: {cause}", fill=_ALARM)
        if "zero_filled" in self._datasets:
            levels = self._datasets["zero_filled"][place] / (self.whites["reconstruction"] or 1)
            tiles.append(_labelled(levels, "zero-filled"))
        signal = np.minimum(4 * self._levels("reconstruction", place), 1)
        phase = _labelled(hues(self._datasets["phase"][place]) * signal[..., None], "phase")
        return [image, *tiles, *spread, phase]


def _sheet(rows: Sequence[Sequence[Image.Image]], mode: str) -> Image.Image:
    width, height = np.max([tile.size for row in rows for tile in row], 0).tolist()
    sheet = Image.new(mode, (width * max(map(len, rows)), height * len(rows)))
    for down, row in enumerate(rows):
        for across, tile in enumerate(row):
            sheet.paste(tile, (across * width, down * height))
    return sheet


def _in_rows(slices: list[list[Image.Image]]) -> list[list[Image.Image]]:
    across = math.ceil(math.sqrt(len(slices) / len(slices[0])))
    return [
        [tile for tiles in slices[at : at + across] for tile in tiles] for at in range(0, len(slices), across)
    ]


def grey_sheet(datasets: Datasets, origin: Origin) -> Image.Image:
    """All slices on one grey scale, each with its `std` to the right."""
    places = range(len(origin.slice_numbers))
    return _sheet(_in_rows(list(map(_Tiles(datasets, origin, places).grey, places))), "L")


def _over_time(datasets: Datasets, origin: Origin, frames: list[int]) -> list[list[Image.Image]]:
    """A strip of frames with their phases below it, and at its end the row that changes most, over time."""
    images, shown = datasets["reconstruction"], _evenly(frames, _MOST_FRAMES)
    tiles = _Tiles(datasets, origin, shown)
    white = tiles.whites["reconstruction"] or 1
    rows = [list(row) for row in zip(*map(tiles.in_colour, shown), strict=True)]
    line = int(np.std([images[place] / white for place in shown], axis=0).sum(1).argmax())
    width, height = rows[0][0].size
    times = [frames[step * len(frames) // height] for step in range(height)]
    lines = {place: images[place, line] / white for place in set(times)}
    rows[0].append(_labelled(np.array([lines[place] for place in times]), f"row {line}, time down"))
    for ends in ((0, width // 16), (width - width // 16, width)):
        ImageDraw.Draw(rows[0][0]).line([(end, line) for end in ends], "white")
    return rows


def _orthogonal_cuts(datasets: Datasets, origin: Origin, slab: range) -> Image.Image:
    """Through the middle of a volume, in its true proportions: the images, and below them their phases."""
    _, rows, columns = datasets["reconstruction"].shape
    through, middle = slice(slab.start, slab.stop), slab[len(slab) // 2]
    row_mm, column_mm, slice_mm = origin.geometry.voxel_size if origin.geometry else (1.0, 1.0, 1.0)
    cuts: dict[str, tuple[Any, float, float]] = {
        f"slice {origin.slice_numbers[middle]}": (np.s_[middle], row_mm, column_mm),
        f"row {rows // 2}": (np.s_[through, rows // 2], slice_mm, column_mm),
        f"column {columns // 2}": (np.s_[through, :, columns // 2], slice_mm, row_mm),
    }
    images = [datasets["reconstruction"][cut] for cut, _, _ in cuts.values()]
    white = max(float(np.percentile(image, _WHITE_PERCENTILE)) for image in images) or 1
    per_mm = max(rows, columns, len(slab)) / max(rows * row_mm, columns * column_mm, len(slab) * slice_mm)
    pairs = []
    for (label, (cut, down, across)), image in zip(cuts.items(), images, strict=True):
        shape = np.maximum(np.rint(np.multiply(image.shape, (down, across)) * per_mm), 1).astype(int)
        nearest = np.ix_(*(np.arange(new) * old // new for new, old in zip(shape, image.shape, strict=True)))
        levels, phase = image[nearest] / white, datasets["phase"][cut][nearest]
        coloured = hues(phase) * np.minimum(4 * levels, 1)[..., None]
        pairs.append((_labelled(levels, label), _labelled(coloured, "phase")))
    return _sheet(list(zip(*pairs, strict=True)), "RGB")


def _with_legend(sheet: Image.Image, datasets: Datasets, origin: Origin) -> Image.Image:
    """Below it, the scale of the phase and every poor slice, since the sheet shows only some slices."""
    causes, width = datasets["poor_fit_cause"][()].astype(str), max(sheet.width, _LEAST_WIDTH)
    lines = []
    for cause in sorted(set(causes) - {""}):
        slices = spell_slices(np.array(origin.slice_numbers)[causes == cause].tolist()).replace(",", ", ")
        lines += textwrap.wrap(f"Do not trust ({cause}): slice {slices}", width // _LETTER, max_lines=3)
    whole = Image.new("RGB", (width, sheet.height + _LINE * (1 + len(lines)) + 4))
    whole.paste(sheet)
    draw, top = ImageDraw.Draw(whole), sheet.height + 2
    left = round(draw.textlength(label := "phase in degrees: -180")) + 6
    scale = hues(np.tile(np.linspace(-np.pi, np.pi, _SCALE_WIDTH), (_LINE - 4, 1)))
    whole.paste(_labelled(scale, ""), (left, top + 1))
    draw.text((2, top), label)
    draw.text((left + _SCALE_WIDTH + 4, top), "180")
    for number, line in enumerate(lines, 1):
        draw.text((2, top + number * _LINE), line, fill=_ALARM)
    return whole


def preview(datasets: Datasets, origin: Origin) -> Image.Image:
    """Some slices, each with its zero-filled image, error bar and phase; or the frames of some positions.

    Above those of a volume stand three orthogonal cuts.
    """
    if series := [frames for frames in origin.frames() if len(frames) > 1]:
        parts = (
            _over_time(datasets, origin, series[n]) for n in _evenly(range(len(series)), _MOST_POSITIONS)
        )
        rows = [row for part in parts for row in part]
    else:
        places = _evenly(range(len(origin.slice_numbers)), _MOST_SLICES)
        rows = _in_rows(list(map(_Tiles(datasets, origin, places).in_colour, places)))
    sheet = _sheet(rows, "RGB")
    if len(slab := max(origin.slabs(), key=len)) > 1:
        cuts, slices = _orthogonal_cuts(datasets, origin, slab), sheet
        sheet = Image.new("RGB", (max(cuts.width, slices.width), cuts.height + slices.height))
        sheet.paste(cuts)
        sheet.paste(slices, (0, cuts.height))
    return _with_legend(sheet, datasets, origin)
