"""A result as one grey picture."""

import math
from pathlib import Path

import h5py
import numpy as np
from PIL import Image, ImageDraw, PngImagePlugin

_WHITE_PERCENTILE = 99.9  # one bright vessel must not darken the rest


def write_picture(result: h5py.File, path: Path, *, most_slices: int | None = None, text: str = "") -> None:
    """A PNG of the slices (evenly chosen if too many) on one grey scale, each with its `std` to the right."""
    count = len(result["reconstruction"])
    shown = min(count, most_slices or count)
    chosen = ((np.arange(shown) + 0.5) * count / shown).astype(int)
    datasets = [result[name] for name in ("reconstruction", "std") if name in result]
    whites = [
        max(float(np.percentile(dataset[n], _WHITE_PERCENTILE)) for n in chosen) for dataset in datasets
    ]

    height, width = datasets[0].shape[1:]
    across = math.ceil(math.sqrt(shown / len(datasets)))
    picture = Image.new("L", (across * len(datasets) * width, math.ceil(shown / across) * height))
    for tile, position in enumerate(chosen):
        for side, (dataset, white) in enumerate(zip(datasets, whites, strict=True)):
            corner = ((tile % across * len(datasets) + side) * width, tile // across * height)
            grey = np.clip(dataset[position] / (white or 1), 0, 1) * 255
            picture.paste(Image.fromarray(grey.round().astype(np.uint8)), corner)
            if side:
                label = f"std x {whites[0] / white:.3g}" if white else "std = 0"
            else:
                label = str(result["slice_numbers"][position]) if count > 1 else ""
            ImageDraw.Draw(picture).text((corner[0] + 2, corner[1]), label, fill=255)
    info = PngImagePlugin.PngInfo()
    if text:
        info.add_text("jointdiff", text)
    picture.save(path, "PNG", pnginfo=info)
