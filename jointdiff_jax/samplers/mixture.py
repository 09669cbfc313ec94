"""`fast` for images that share their samples: the bands of one excitation, or the images of a basis.

Each has its own proposal, and its own data, which still hold the others. Their least squares are solved as
one. The coils have a leading axis, with an entry for each band or one for all.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jointdiff_jax.aliases import static
from jointdiff_jax.linear_algebra import conjugate_gradient
from jointdiff_jax.physics.factors import Overlap
from jointdiff_jax.physics.filters import blur
from jointdiff_jax.physics.foldover import FoldOver
from jointdiff_jax.physics.model import root, rss, unit_rss
from jointdiff_jax.samplers import least_squares as linear
from jointdiff_jax.samplers.coils import Coils, first_coils, over_norm, refit_coils
from jointdiff_jax.samplers.fast import FastSettings, FastState, for_first_coils, relative_scales
from jointdiff_jax.samplers.least_squares import CoilProblem, Data
from jointdiff_jax.samplers.method import Known, as_stack, frame_of, over_frames
from jointdiff_jax.samplers.proposal import Iterate, propose

_ITERATIONS = 10  # with fewer, a spot leaks into the other band where the coils are alike


def _normal(data: Data, overlap: Overlap, coil_images: jax.Array) -> jax.Array:
    """With each image at its own scale."""
    scales = relative_scales(data)[:, None, None, None]
    folded = jax.vmap(FoldOver.fold)(data.fourier, coil_images * scales)
    return jax.vmap(FoldOver.unfold)(data.fourier, overlap.normal(folded)) * (1 / scales)


def _corrections(
    data: Data, overlap: Overlap, maps: jax.Array, centres: jax.Array, guess: jax.Array, weights: jax.Array
) -> jax.Array:
    """As `fit_image`, for all images at once."""
    scales = relative_scales(data)[:, None, None]

    def matrix(images: jax.Array) -> jax.Array:
        mapped = _normal(data, overlap, maps * (images * (1 / scales))[:, None])
        return scales * linear.combine(maps, mapped) + weights * images

    right = scales * linear.combine(
        maps, data.zero_filled - _normal(data, overlap, maps * (centres + guess)[:, None])
    )
    right -= scales * weights * guess
    change = conjugate_gradient(matrix, right, lambda x: x * (1 / (1 + weights)), _ITERATIONS, axes=(0, 1, 2))
    return guess + change * (1 / scales)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class MixtureSettings(FastSettings):
    shares_coils: bool = static(default=False)

    def init(self, key: jax.Array, data: Data, known: Known) -> FastState:
        assert known.overlap is not None
        scans = known.reference or (as_stack(for_first_coils(data)) if self.shares_coils else data)
        idle = jnp.zeros((*scans.zero_filled.shape[:2], 1, 1), jnp.complex64)
        coefficients = over_frames(first_coils, scans) if known.coils is None else idle
        reference = known.reference and (known.reference, jnp.zeros_like(known.reference.zero_filled[:, 0]))
        coils = Coils(coefficients, jnp.zeros_like(coefficients), reference, known.coils)
        maps = jnp.broadcast_to(unit_rss(coils.maps(data)), data.zero_filled.shape)
        images = jax.vmap(linear.first_image)(data, maps)
        zero, weights = jnp.zeros_like(images), self.coupling * jax.vmap(linear.precision)(images)
        if known.reference and not self.shares_coils:
            # Where the coils cannot tell two bands apart, their references say which has the signal.
            brightness = rss(known.reference.zero_filled) * relative_scales(known.reference)[:, None, None]
            shares = root(blur(brightness, 1.0) / (brightness.max() + 1e-20))
            images = shares * _corrections(
                data, known.overlap, maps * shares[:, None], zero, zero, 0 * weights
            )
        corrections = _corrections(data, known.overlap, maps, images, zero, weights)
        residuals = data.zero_filled - _normal(data, known.overlap, maps * (images + corrections)[:, None])
        misfits = jax.vmap(linear.misfit_of)(data, residuals)
        return FastState(Iterate.first(images, corrections, misfits), None, coils, known.overlap)

    def step(self, key: jax.Array, state: FastState, index: jax.Array, data: Data, prior: Any) -> FastState:
        (iterates, _, coils, overlap), maps = state, state.coils.maps(data)
        proposals = over_frames(
            lambda key, last, frame: propose(key, last, index, frame, frame_of(coils, 0), prior, self),
            jax.random.split(key, len(data.scale)),
            iterates,
            data,
        )
        learnt = proposals.learnt
        images = jax.vmap(over_norm)(
            proposals.for_coils, jnp.broadcast_to(maps, data.zero_filled.shape), learnt
        )
        residuals = data.zero_filled - _normal(data, overlap, maps * images[:, None])
        misfits = jax.vmap(linear.misfit_of)(data, residuals)

        def of_band(
            band: Data, coils: Coils, image: jax.Array, residual: jax.Array, misfit: jax.Array, learnt: Any
        ) -> Coils:
            problem = CoilProblem.of(band, image, residual)
            # All bands answer the same residual at once, so each takes a shorter step.
            stiffer = problem._replace(curvature=lambda change: len(images) * problem.curvature(change))
            return refit_coils(band, coils, stiffer, misfit, learnt, self.coil_smoothness)

        def of_all() -> Coils:
            shares = relative_scales(data) ** 2
            seen = images.conj()[:, None] * (shares / shares.sum())[:, None, None, None]
            problem = CoilProblem(
                (seen[:, 0] * images).real.sum(0),
                (seen * residuals).sum(0),
                lambda change: (seen * _normal(data, overlap, images[:, None] * change)).sum(0),
            )
            misfit, factors = frame_of((misfits, learnt), shares.argmax())
            return as_stack(
                refit_coils(data, frame_of(coils, 0), problem, misfit, factors, self.coil_smoothness)
            )

        if coils.given is None:
            coils = (
                of_all()
                if self.shares_coils
                else over_frames(of_band, data, coils, images, residuals, misfits, learnt)
            )
        guess = learnt.warm_start[:, None, None] * proposals.iterate.correction
        maps = unit_rss(coils.maps(data))
        corrections = _corrections(data, overlap, maps, proposals.centre, guess, proposals.weight)
        return self._relaxed(
            state, state._replace(iterates=proposals.corrected(corrections, misfits), coils=coils)
        )
