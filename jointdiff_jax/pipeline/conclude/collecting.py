"""From the samplers' results for some slices to their `Reconstruction`."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jointdiff_jax.physics.fourier import central_spectrum
from jointdiff_jax.pipeline.conclude import phase
from jointdiff_jax.pipeline.conclude.error_bar import error_bar, ingredients
from jointdiff_jax.pipeline.conclude.judging import Verdict, beats_zero_filling, judge
from jointdiff_jax.pipeline.conclude.refinement import refined_image
from jointdiff_jax.pipeline.methods import METHODS
from jointdiff_jax.pipeline.options import Options
from jointdiff_jax.pipeline.prepare.planning import Plan
from jointdiff_jax.pipeline.result import Reconstruction
from jointdiff_jax.pipeline.solving import solve
from jointdiff_jax.pipeline.stages import SliceResult

_NEED_A_SECOND_OPINION = ("paper", "varnet")


def _images_by(method: str, plans: list[Plan], shape: tuple[int, int]) -> list[np.ndarray]:
    sampler, settings, _ = METHODS[method]
    results = solve(sampler, [plan._replace(settings=settings) for plan in plans], shape)
    images = {index: np.asarray(result.image) for _, index, result in results}
    return [images[index] for index in range(len(plans))]


def collect(
    plans: list[Plan],
    results: Iterable[tuple[int, int, SliceResult]],
    shape: tuple[int, int],
    options: Options,
    *,
    record: dict[str, Any],
    positions: Sequence[int] | None = None,
    references: dict[int, np.ndarray] | None = None,
) -> Reconstruction:
    """`results` are those of `solve`.

    Slices with equal `positions` are frames, and the first of them sets the phase of the coils for all.
    `references` keeps that for later calls.
    """
    count, samples = len(plans), options.samples
    positions, references = list(positions or range(count)), {} if references is None else references
    images = np.zeros((samples, count, *shape), np.float32)
    sensitivities = np.zeros((count, len(plans[0].data.kspace), *shape), np.complex64)
    combined, unknown_noise = np.zeros((count, *shape), np.complex64), np.zeros(count)
    forecasts = np.zeros((count, *shape), np.float32)
    verdicts: dict[int, Verdict] = {}
    fresh = set(positions) - references.keys()
    for sample, index, result in results:
        plan, coil_images = plans[index], np.asarray(result.completed)
        images[sample, index] = result.image if options.is_bare else refined_image(plan, result)
        unknown_noise[index] += result.unknown_noise / samples
        forecasts[index] += result.forecast / samples
        ramp = phase.echo_ramp(shape, plan.echo_offset)
        if sample == 0:
            spectrum = central_spectrum(coil_images)
            sensitivities[index], verdicts[index] = result.sensitivities, judge(plan, result, spectrum)
            if positions[index] in fresh and index == positions.index(positions[index]):
                references[positions[index]] = phase.blurred(spectrum, shape) * ramp
        combined[index] += (sensitivities[index].conj() * coil_images).sum(0) * ramp
    for index, position in enumerate(positions):
        turn = phase.turn_towards(sensitivities[index], references[position])
        sensitivities[index] *= turn
        if position in fresh:  # for the other frames, these are nearer to the coils than a blur is
            references[position] = sensitivities[index].copy()
            fresh.remove(position)
        combined[index] *= turn.conj()

    data_fit, noise_level, causes = map(np.array, zip(*(verdicts[i] for i in range(count)), strict=True))
    if options.method in _NEED_A_SECOND_OPINION:
        others = (_images_by(name, plans, shape) for name in ("zero-filled", "tv"))
        is_better = np.array(list(map(beats_zero_filling, images.mean(0), *others)))
        causes = np.where(~is_better & np.isin(causes, ("", "shading")), "method", causes)
    std = images.std(0, dtype=np.float64, ddof=1).astype(np.float32) if samples > 1 else None
    has_bar = std is not None and options.method == "fast"
    return Reconstruction(
        image=images.mean(0),
        phase=np.angle(combined),
        sensitivities=sensitivities,
        std=std,
        error_bar=error_bar(ingredients(np.asarray(std), unknown_noise, forecasts)) if has_bar else None,
        data_fit=data_fit.astype(np.float32),
        poor_fit=causes != "",
        noise_level=noise_level.astype(np.float32),
        poor_fit_cause=causes.astype("U16"),
        echo_offset=np.array([plan.echo_offset for plan in plans]),
        gradient_delays=np.array([plan.gradient_delays for plan in plans], np.float32),
        settings=record,
    )
