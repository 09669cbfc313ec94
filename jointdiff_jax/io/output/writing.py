"""Write a result part by part, so that it appears last, whole, and at once."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack

import numpy as np

from jointdiff_jax import __version__
from jointdiff_jax.atomic import atomic_path, remove_leftovers, sole_writer
from jointdiff_jax.errors import InputError
from jointdiff_jax.identity import digest
from jointdiff_jax.io.origin import Origin
from jointdiff_jax.io.output.arrays import Images, Maps, check_fits, export_array
from jointdiff_jax.io.output.exports import export, record_of
from jointdiff_jax.io.output.preview import preview, save_picture
from jointdiff_jax.io.output.staging import staged
from jointdiff_jax.io.output.targets import Target

# The places of some slices, their datasets, and the settings used.
Written = tuple[Sequence[int], Mapping[str, np.ndarray], Mapping[str, object]]
Finished = Mapping[int, str]  # the places of slices that are done, each with the cause of its mark or ""


def write_result(target: Target, origin: Origin, parts: Callable[[Finished], Iterable[Written]]) -> None:
    """Other formats are exported from a hidden HDF5 result.

    If a stopped run had the same scan and options, `parts` is told what it finished, and may leave that out.
    """
    if target.input_layout and not origin.bart_axes:
        raise InputError("--input-layout needs an input that is a BART file. Leave it out.")
    keeps_maps = bool(target.is_hdf5 or target.sensitivities)
    work = digest(__version__, origin.identity, keeps_maps) if origin.identity else ""
    with sole_writer(target.path), ExitStack() as stack:
        target.check(origin.inputs)  # another run may have finished since the caller looked
        for path in set(target.files_written()) - {target.beside}:
            remove_leftovers(path)
        staging = stack.enter_context(staged(target.beside, origin, work, is_result=target.is_hdf5))
        result, places = staging.file, np.flatnonzero(staging.done).tolist()
        causes = result["poor_fit_cause"][()][places].astype(str).tolist() if places else []
        for new, arrays, settings in parts(dict(zip(places, causes, strict=True))):
            kept = {name: arrays[name] for name in arrays if keeps_maps or "sensitivities" not in name}
            staging.add(new, kept, json.dumps(settings))
            check_fits(Images(result, target.complex), target.path)
            if target.sensitivities:
                check_fits(Maps(result), target.sensitivities)
        if origin.basis is not None:
            coefficients = list(
                origin.coefficients(result["reconstruction"], result["phase"], result["noise_floor"])
            )
            result.create_dataset("coefficients", data=coefficients, fletcher32=True)
        if target.sensitivities:
            export_array(Maps(result), target.sensitivities, record_of(result), origin.bart_axes)
        if target.preview is not None:
            save_picture(preview(result, origin), stack.enter_context(atomic_path(target.preview)), "preview")
        if not target.is_hdf5:
            export(result, origin, target)
