"""Write a result part by part, so that it appears last, whole, and at once."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack

import numpy as np

from jointdiff_jax.atomic import atomic_path, remove_leftovers, scratch_path
from jointdiff_jax.errors import InputError
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.output.arrays import Images, Maps, check_fits, write_array
from jointdiff_jax.io.output.exports import export, record_of
from jointdiff_jax.io.output.preview import preview
from jointdiff_jax.io.output.result import new_hdf5, start_result, write_slices
from jointdiff_jax.io.output.targets import Target

# The places of some slices, their datasets, and the settings used.
Written = tuple[Sequence[int], Mapping[str, np.ndarray], Mapping[str, object]]


def write_result(target: Target, origin: Origin, parts: Iterable[Written]) -> None:
    """Other formats are exported from a hidden HDF5 result."""
    if target.input_layout and not origin.bart_axes:
        raise InputError("--input-layout needs an input that is a BART file. Leave it out.")
    keeps_maps = target.is_hdf5 or target.sensitivities
    for path in (target.beside, *target.files_written()):
        remove_leftovers(path)
    with ExitStack() as stack:
        staging = stack.enter_context((atomic_path if target.is_hdf5 else scratch_path)(target.beside))
        picture = None if target.preview is None else stack.enter_context(atomic_path(target.preview))
        result, check_written = stack.enter_context(new_hdf5(staging))
        start_result(result, origin)
        for places, arrays, settings in parts:
            kept = {name: arrays[name] for name in arrays if keeps_maps or "sensitivities" not in name}
            write_slices(result, places, kept)
            result.attrs["settings"] = json.dumps(settings)
            check_written()
            check_fits(Images(result, target.complex), target.path)
            if target.sensitivities:
                check_fits(Maps(result), target.sensitivities)
        if target.sensitivities:
            write_array(Maps(result), target.sensitivities, record_of(result), origin.bart_axes)
        if picture is not None:
            preview(result, origin).save(picture, "PNG", compress_level=1)
        if not target.is_hdf5:
            export(result, origin, target)
