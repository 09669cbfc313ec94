"""Joint estimation in a few steps: denoise the images, solve for their coils, solve for the images.

Data and images have a leading axis, for the frames at one position. A slice has one. See docs/method.md.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import PyTree, static
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.model import Measurement, energy, on_canvas, phasor, rss, unit_rss
from jointdiff_jax.prior.model import guide_of
from jointdiff_jax.prior.schedule import Denoiser
from jointdiff_jax.samplers import least_squares as linear
from jointdiff_jax.samplers.coils import Coils, first_coils, over_norm, refit_coils
from jointdiff_jax.samplers.least_squares import CoilProblem, Data
from jointdiff_jax.samplers.method import (
    Estimate,
    Known,
    Method,
    Situation,
    as_stack,
    frame_of,
    over_frames,
    sample,
)
from jointdiff_jax.samplers.proposal import Iterate, Proposal, first_iterate, propose, refit_image

SAMPLING_TEMPERATURE = 0.7
_STEPS_WITHOUT_GUIDE = 16
# Where the centre has gaps, a prior without a guide needs more noise to take the coils' errors for noise.
_PLAIN_SIGMA_END = 0.013
_WHOLE_STEPS, _STEPS_IN_THE_LIMIT = 32, 24
PHASE_WIDTH = 1 / 6  # of the field of view
_FAINTEST_LAYER, _LAYER_WIDTH = 0.02, 3.0  # of the peak, and in pixels: where a second set of maps is given


class FastState(NamedTuple):
    iterates: Iterate
    # (frame, canvas row, canvas column): smooth phase factors, which the priors are spared. A slice's coils
    # hold its own.
    phases: jax.Array | None
    coils: Coils
    known: Any = None  # what a subclass keeps of `Known`


def _turned(values: jax.Array, phase: jax.Array | None) -> jax.Array:
    return values if phase is None else values * phase


def relative_scales(frames: Data) -> jax.Array:
    """(frame,): each frame has a scale of its own, and this takes it to a common one."""
    has_signal = frames.zero_filled.any((1, 2, 3))
    scales = frames.scale * has_signal
    return jnp.maximum(scales / jnp.where(has_signal.any(), scales.max(), 1), 1e-6)


def for_first_coils(frames: Data) -> Data:
    """The strongest frame. Off the grid, few spokes show too little, so there it is the frames' mean."""
    if len(images := frames.zero_filled) == 1:
        return frame_of(frames, 0)
    best = frame_of(frames, jnp.argmax(energy(images).sum((1, 2, 3)) * relative_scales(frames) ** 2))
    if best.fourier.is_cartesian:
        return best
    overlaps = (images.conj() * best.zero_filled).sum((1, 2, 3), keepdims=True)
    return best._replace(zero_filled=(images * phasor(overlaps)).mean(0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class FastSettings(Method):
    """One set of defaults for every scan, which learnt factors adapt. Only new margins compile again."""

    name: ClassVar[str] = "fast"
    needs_second_opinion: ClassVar[bool] = False

    steps: int = 8
    most_steps: int = 32  # `reconstruct` multiplies the steps by the acceleration near the centre, up to this
    sigma_start: float = 0.25
    sigma_end: float = 0.005
    noise_weight: float = 1.4  # of the residual in the last sigma: lower keeps more detail and more noise
    coupling: float = 0.025  # how firmly the image is held to the prior's last answer
    coil_smoothness: float = 1.0
    temperature: float = 0.0  # fresh noise at each step, as a share of sigma
    # Room on each side for anatomy that folds over, as a share of the field of view; Cartesian data only.
    row_margin: float = static(default=0.15)
    column_margin: float = static(default=0.15)

    def resolved(self, prior: Any, situation: Situation) -> Self:
        has_guide, factor = bool(guide_of(prior)), situation.step_factor
        this = self.unless_chosen(
            situation,
            steps=self.steps if has_guide else _STEPS_WITHOUT_GUIDE,
            most_steps=self.steps if "steps" in situation.chosen else self.most_steps,
            temperature=SAMPLING_TEMPERATURE * (situation.samples > 1),
            sigma_end=self.sigma_end if has_guide or factor == 1 else _PLAIN_SIGMA_END,
        )
        steps = max(this.steps, min(factor * this.steps, this.most_steps))
        return dataclasses.replace(this, steps=steps, most_steps=steps)

    def init(self, key: jax.Array, data: Data, known: Known) -> FastState:
        frames, (count, coil_count, *_) = known.filled or data, data.zero_filled.shape
        # Idle coefficients are not empty, which would crash `shard_map` on jax 0.11.
        idle = jnp.zeros((coil_count, 1, 1), jnp.complex64)
        coefficients = first_coils(for_first_coils(frames)) if known.coils is None else idle
        reference = known.reference and (known.reference, jnp.zeros_like(known.reference.zero_filled[0]))
        coils = Coils(coefficients, jnp.zeros_like(coefficients), reference, known.coils)
        sensitivities = unit_rss(coils.maps(data))

        def start(frame: Data) -> tuple[Iterate, jax.Array | None]:
            image = linear.first_image(frame, sensitivities)
            if count == 1:
                return first_iterate(frame, sensitivities, image, self.coupling), None
            phase = phasor(blur(image, PHASE_WIDTH * max(frame.fourier.shape)))
            return first_iterate(frame, sensitivities * phase, image * phase.conj(), self.coupling), phase

        iterates, phases = over_frames(start, frames)
        if coil_count == 1 and known.noise_level is not None:
            # A lone coil's image can fit all noise and spikes. The misfit, and so sigma, would vanish.
            shares = jax.vmap(lambda operator: operator.coverage(2))(data.fourier)
            iterates = iterates._replace(least_misfit=shares * known.noise_level**2)
        return FastState(iterates, phases, coils)

    def step(self, key: jax.Array, state: FastState, index: jax.Array, data: Data, prior: Any) -> FastState:
        """`propose`, `refit_coils` and `refit_image`, each on the newest iterate."""
        (iterates, phases, coils, _), maps = state, state.coils.maps(data)

        def of_prior(key: jax.Array, last: Iterate, phase: jax.Array | None, frame: Data) -> PyTree:
            proposal = propose(key, last, index, frame, state.coils, prior, self)
            image = over_norm(_turned(proposal.for_coils, phase), maps, proposal.learnt)
            residual = frame.residual(maps * image)
            descent = image.conj() * residual if state.coils.given is None else None
            return proposal._replace(for_coils=image), linear.misfit_of(frame, residual), descent

        keys = key[None] if phases is None else jax.random.split(key, len(phases))
        proposals, misfits, descents = over_frames(of_prior, keys, iterates, phases, data)
        if coils.given is None:
            coils = self._refitted(coils, data, proposals, misfits, descents)
        sensitivities = unit_rss(coils.maps(data))

        def of_data(proposal: Proposal, misfit: jax.Array, phase: jax.Array | None, frame: Data) -> Iterate:
            return refit_image(frame, _turned(sensitivities, phase), proposal, misfit)

        proposals = self.informed(proposals, state, data, sensitivities, misfits)
        iterates = over_frames(of_data, proposals, misfits, phases, data)
        return self._relaxed(state, state._replace(iterates=iterates, coils=coils))

    def _refitted(
        self, coils: Coils, frames: Data, proposals: Proposal, misfits: jax.Array, descents: jax.Array
    ) -> Coils:
        """To sum_f D_f / misfit_f: a noisy frame must not spoil the coils."""
        shares = jnp.where(frames.zero_filled.any((1, 2, 3)), 1 / jnp.maximum(misfits, 1e-12), 1e-12)

        def mean(values: jax.Array) -> jax.Array:
            weights = (shares / shares.sum()).reshape(-1, *[1] * (values.ndim - 1))
            return (values * weights).sum(0) if len(values) > 1 else values[0]

        def curvature(change: jax.Array) -> jax.Array:
            def one(image: jax.Array, frame: Data) -> jax.Array:
                return image.conj() * frame.fourier.normal(image * change)

            return mean(over_frames(one, proposals.for_coils, frames))

        problem = CoilProblem(mean(energy(proposals.for_coils)), mean(descents), curvature)
        learnt = jax.tree.map(mean, proposals.learnt)
        return refit_coils(frames, coils, problem, mean(misfits), learnt, self.coil_smoothness)

    def informed(
        self, proposals: Proposal, state: FastState, frames: Data, maps: jax.Array, misfits: jax.Array
    ) -> Proposal:
        """By the other frames' images, which here have no say."""
        return proposals

    def _relaxed(self, last: FastState, new: FastState) -> FastState:
        """new + (1 - r) (last - new), with r = 1 / (1 + (steps - 32) / 24) in a run of more than 32 steps.

        The learnt steps drift if they are repeated far more often than in training. With this share r, a long
        run takes the same way in finer steps, and converges. It would average away a sample's noise, though.
        """
        excess = jnp.maximum(self.steps - _WHOLE_STEPS, 0) * jnp.equal(self.temperature, 0)
        kept = excess / (excess + _STEPS_IN_THE_LIMIT)
        return jax.tree.map(lambda a, b: b if a is b else b + kept * (a - b), last, new)

    def estimate(self, state: FastState, data: Data) -> Estimate:
        def one(canvas: FoldOver, image: jax.Array, sensitivities: jax.Array) -> Estimate:
            coil_images = canvas.fold(sensitivities * image)
            return Estimate(rss(coil_images), canvas.crop(sensitivities), coil_images)

        return jax.vmap(one)(
            data.fourier, _turned(state.iterates.fitted, state.phases), maps_of_each(state, data)
        )


def maps_of_each(state: FastState, data: Data) -> jax.Array:
    return jnp.broadcast_to(unit_rss(state.coils.maps(data)), data.zero_filled.shape)


def second_sensitivities(state: FastState, data: Data) -> jax.Array:
    """(frame, coil, row, column): the coils of anatomy that folds in, and zeros elsewhere."""

    def one(canvas: FoldOver, image: jax.Array, sensitivities: jax.Array) -> jax.Array:
        outside = 1 - canvas.pad(jnp.ones(canvas.shape))
        has_anatomy = blur(energy(image), _LAYER_WIDTH) > _FAINTEST_LAYER**2
        return canvas.fold(sensitivities * (outside * has_anatomy))

    return jax.vmap(one)(data.fourier, state.iterates.fitted, maps_of_each(state, data))


def sample_frames(
    key: jax.Array, frames: Measurement, denoiser: Denoiser, settings: FastSettings
) -> Estimate:
    def with_margins(frame: Measurement) -> Data:
        shares = settings.row_margin, settings.column_margin
        return on_canvas(frame, FoldOver.of(frame.fourier, frame.zero_filled.shape, shares))

    return sample(settings, key, jax.vmap(with_margins)(frames), denoiser)


def sample_fast(
    key: jax.Array, measurement: Measurement, denoiser: Denoiser, *, settings: FastSettings | None = None
) -> Estimate:
    """The bare sampler for one slice, as a pure function. `solve` is the whole reconstruction.

    The denoiser is given complex images.
    """
    settings = settings or FastSettings().resolved(denoiser, Situation())
    return frame_of(sample_frames(key, as_stack(measurement), denoiser, settings), 0)
