"""Words for a training set."""

import collections

from jointdiff_jax.training.catalogue import Catalogue
from jointdiff_jax.training.split import Split

_MOST_SIZES = 4


def describe_data(catalogue: Catalogue, split: Split) -> str:
    sizes = collections.Counter(f"{rows} x {columns}" for rows, columns in catalogue.shapes)
    common = [f"{size} ({count})" for size, count in sizes.most_common(_MOST_SIZES)]
    others = f" and {len(sizes) - _MOST_SIZES} more" if len(sizes) > _MOST_SIZES else ""
    megabytes = sum(rows * columns for rows, columns in catalogue.shapes) * 2 / 1e6
    validation = (
        f"{len(split.validation)} images of {len(split.validation_subjects)} subject(s)"
        if len(split.validation)
        else "none; it needs two subjects and data.validation_fraction above 0"
    )
    return "\n".join(
        [
            f"training: {len(split.training)} images of {len(split.training_subjects)} subject(s)",
            f"validation: {validation}",
            f"sizes: {', '.join(common)}{others}; {megabytes:,.1f} MB decoded",
            *([f"skipped: {len(catalogue.skipped)} file(s)"] if catalogue.skipped else []),
        ]
    )
