"""Hold whole subjects out for validation, so that no neighbouring slice of theirs is trained on."""

import collections
import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ml_collections import ConfigDict

from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import digest
from jointdiff_jax.training.data.catalogue import Catalogue

_MOST_SIZES = 4


class Split(NamedTuple):
    training: np.ndarray  # image numbers
    validation: np.ndarray
    training_subjects: list[str]
    validation_subjects: list[str]
    notes: list[str]  # for the user


def _with_their_copies(subjects: Sequence[str], likenesses: Sequence[str]) -> list[set[str]]:
    """The subjects, in groups that share no image."""
    groups, owners = (
        {subject: {subject} for subject in subjects},
        dict(zip(likenesses, subjects, strict=True)),
    )
    for subject, image in zip(subjects, likenesses, strict=True):
        if owners[image] not in groups[subject]:
            groups |= dict.fromkeys(joined := groups[subject] | groups[owners[image]], joined)
    return [group for subject, group in groups.items() if subject == min(group)]


def split_by_subject(subjects: Sequence[str], likenesses: Sequence[str], data: ConfigDict) -> Split:
    """Both have an entry for each image. With only one subject, nothing is held out.

    The choice is independent of the seed, so that runs which are to be compared hold out the same subjects.
    """
    everyone = set(subjects)
    if not data.screening:
        likenesses = [hashlib.sha256(name.encode(errors="replace")).hexdigest() for name in subjects]
    places = {subject: image for image, subject in sorted(zip(likenesses, subjects, strict=True))}
    if (
        data.screening
    ):  # or a large subject, which is likelier to have a high digest, would seldom be held out
        places = {subject: digest(image) for subject, image in places.items()}
    groups = sorted(_with_their_copies(subjects, likenesses), key=lambda group: min(places[s] for s in group))
    held_out = {name.strip() for name in data.validation_subjects.split(",")} - {""}
    if unknown := sorted(held_out - everyone):
        raise InputError(
            f"data.validation_subjects names {', '.join(unknown)}, which the images do not have. "
            f"Their subjects are named like {', '.join(sorted(everyone)[:3])}; "
            "--set data.validation_subjects= chooses some for you."
        )
    held_out = {subject for group in groups if group & held_out for subject in group}
    if held_out == everyone:
        raise InputError("data.validation_subjects leaves nothing to train on. Name fewer subjects.")
    if not held_out and data.validation_fraction:
        count = min(max(round(data.validation_fraction * len(groups)), 1), len(groups) - 1)
        held_out = set().union(*groups[:count])
    is_held_out = np.array([subject in held_out for subject in subjects])
    return Split(
        np.flatnonzero(~is_held_out),
        np.flatnonzero(is_held_out),
        sorted(everyone - held_out),
        sorted(held_out),
        [
            f"{' and '.join(sorted(g))} share images, so they count as one subject."
            for g in groups
            if len(g) > 1
        ],
    )


def balanced(pool: np.ndarray, subjects: Sequence[str], balance: float) -> np.ndarray:
    """The image numbers in `pool`, with those of subjects that have few images repeated."""
    counts = collections.Counter(subjects[index] for index in pool)
    sizes = np.array([counts[subjects[index]] for index in pool])
    return np.repeat(pool, np.rint((sizes.max() / sizes) ** balance).astype(int))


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
